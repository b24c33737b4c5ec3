"""Drop-in checked layers for PyTorch.

Swap ``nn.Linear`` for :class:`Linear`, or call :func:`protect` on any model. Each result is then
checked against parities computed a second way, and a fault raises, is logged or is repaired.
"""

from . import _build  # noqa: F401  # First: it explains a mismatch before the loader does.

# isort: split

from . import faults
from ._activations import GELU, Duplicated, ReLU, Sigmoid, SiLU, Tanh
from ._attention import MultiheadAttention
from ._C import Code, Monitor, Report, Stats
from ._campaign import campaign
from ._campaign_result import CampaignResult, Rate, Tally, Trial
from ._coverage import Coverage, ModuleCoverage, coverage
from ._errors import ParityError
from ._inject import Injection, inject
from ._products import Conv1d, Conv2d, Linear, MatMul, matmul
from ._protect import protect, refresh, scrub, seal, unseal

__version__ = "0.1.0"

__all__ = [
    "GELU",
    "CampaignResult",
    "Code",
    "Conv1d",
    "Conv2d",
    "Coverage",
    "Duplicated",
    "Injection",
    "Linear",
    "MatMul",
    "ModuleCoverage",
    "Monitor",
    "MultiheadAttention",
    "ParityError",
    "Rate",
    "ReLU",
    "Report",
    "SiLU",
    "Sigmoid",
    "Stats",
    "Tally",
    "Tanh",
    "Trial",
    "campaign",
    "coverage",
    "faults",
    "inject",
    "matmul",
    "protect",
    "refresh",
    "scrub",
    "seal",
    "unseal",
]

# Pickles name a class by its module, so that must be the public one.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

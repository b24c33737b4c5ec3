"""Trains some models on a device, checked and not. Each must keep its bits and raise no alarm."""

import contextlib
import copy
import dataclasses
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _C
from .._models.protect import protect, synchronize

_STEPS = 4
_LARGE_INPUT = (8, 1024, 1024)  # Triton's screens take only large tensors.
_TYPES = (torch.float32, torch.bfloat16, torch.float16)


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.LSTM(32, 32, num_layers=2, dropout=0.1)

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = self.layers(input)[0]
        return output


def _transformer(dropout: float) -> tuple[nn.Module, Tensor]:
    layer = nn.TransformerEncoderLayer(128, 2, 256, dropout, "gelu", batch_first=True)
    return nn.Sequential(layer, nn.RMSNorm(128), nn.Linear(128, 64), nn.Tanh()), torch.randn(
        4, 64, 128
    )


def _large_transformer() -> tuple[nn.Module, Tensor]:
    width = _LARGE_INPUT[-1]
    layer = nn.TransformerEncoderLayer(width, 8, 4 * width, 0.0, "gelu", batch_first=True)
    return layer, torch.randn(_LARGE_INPUT)


def _convolutions() -> tuple[nn.Module, Tensor]:
    first = nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.ReLU(inplace=True), nn.MaxPool2d(2)
    return nn.Sequential(*first, nn.Conv2d(16, 16, 3, groups=16), nn.SiLU()), torch.randn(
        4, 3, 24, 24
    )


_MODELS: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "transformer": functools.partial(_transformer, 0.0),
    "transformer with dropout": functools.partial(_transformer, 0.1),
    "convolutions": _convolutions,
    "LSTM": lambda: (_Recurrent(), torch.randn(8, 4, 32)),
}
# One for each type, in the same order.
_OPTIMIZERS: tuple[Callable[..., torch.optim.Optimizer], ...] = (
    functools.partial(torch.optim.AdamW, fused=True),
    torch.optim.AdamW,
    functools.partial(torch.optim.SGD, momentum=0.9),
)


@dataclasses.dataclass
class Trial:
    name: str
    same_bits: bool | None = None
    """None if plain runs differ from each other too."""
    time_ratio: float | None = None
    checks: int = 0
    unchecked: list[str] = dataclasses.field(default_factory=list)
    unaudited: list[str] = dataclasses.field(default_factory=list)
    reports: list[_C.Report] = dataclasses.field(default_factory=list)
    doubts: list[_C.Report] = dataclasses.field(default_factory=list)
    error: str = ""
    """That only the checked run met."""
    unsupported: str = ""
    """Why PyTorch itself cannot run it here."""

    @property
    def has_failed(self) -> bool:
        return bool(self.reports or self.error) or self.same_bits is False


def _train(
    model: nn.Module,
    input: Tensor,
    make_optimizer: Callable[..., torch.optim.Optimizer],
    trial: Trial | None,
) -> tuple[Tensor, float]:
    """The weights that it ends with, and the time of its quickest step."""
    model = copy.deepcopy(model).to(input.device, input.dtype)
    optimizer = make_optimizer(model.parameters(), lr=1e-3)
    monitor = protect(model, optimizer, on_mismatch="log") if trial else _C.Monitor()
    monitor._mute()
    torch.manual_seed(0)
    times = []
    for _ in range(_STEPS):
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = model(input).float().square().mean()
        loss.backward()
        optimizer.step()
        loss.cpu()
        times.append(time.perf_counter() - start)
    synchronize()
    if trial is not None:
        operators = monitor.coverage().operators.items()
        trial.checks, trial.reports, trial.doubts = (
            monitor.stats.checks,
            monitor.reports[:4],
            monitor.doubts[:4],
        )
        trial.unchecked = [name for name, counts in operators if counts.unchecked]
        trial.unaudited = [name for name, counts in operators if counts.unaudited]
    values = torch.cat([each.detach().flatten().cpu() for each in model.parameters()])
    return values.view(torch.uint8), min(times)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0][:300]


def _try(trial: Trial, train: Callable[[Trial | None], tuple[Tensor, float]]) -> Trial:
    try:
        (plain, seconds), (again, _) = train(None), train(None)
    except Exception as error:
        trial.unsupported = _first_line(error)
        return trial
    try:
        checked, checked_seconds = train(trial)
    except Exception as error:
        trial.error = _first_line(error)
    else:
        trial.same_bits = checked.equal(plain) if plain.equal(again) else None
        trial.time_ratio = round(checked_seconds / seconds, 2)
    return trial


def _try_in_each_type(
    name: str, build: Callable[[], tuple[nn.Module, Tensor]], device: torch.device
) -> Iterator[Trial]:
    torch.manual_seed(0)
    model, input = build()
    for dtype, make_optimizer in zip(_TYPES, _OPTIMIZERS, strict=True):
        trial = Trial(f"{name}, {str(dtype).removeprefix('torch.')}")
        yield _try(trial, functools.partial(_train, model, input.to(device, dtype), make_optimizer))


@contextlib.contextmanager
def _with_tf32(_device: torch.device) -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = before


@contextlib.contextmanager
def _with_autocast_and_stream(device: torch.device) -> Iterator[None]:
    # Without its cache, which would keep the first step's weights for the whole block.
    with torch.Stream(device), torch.autocast(device.type, torch.float16, cache_enabled=False):
        yield


def _try_with_settings(device: torch.device) -> Iterator[Trial]:
    model, input = _transformer(0.0)
    for name, settings in (("TF32", _with_tf32), ("autocast", _with_autocast_and_stream)):

        def train(trial: Trial | None, settings: Any = settings) -> tuple[Tensor, float]:
            with settings(device):
                return _train(model, input.to(device), torch.optim.AdamW, trial)

        yield _try(Trial(f"transformer, {name}"), train)


def run_trials(device: torch.device, has_triton: bool) -> Iterator[Trial]:
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        for name, build in _MODELS.items():
            yield from _try_in_each_type(name, build, device)
        yield from _try_with_settings(device)
        if has_triton:
            yield from _try_in_each_type("large, Triton's screens", _large_transformer, device)
            least_bytes = _C.set_least_fused_bytes(sys.maxsize)
            try:
                yield from _try_in_each_type("large, ATen's screens", _large_transformer, device)
            finally:
                _C.set_least_fused_bytes(least_bytes)


def describe_device(device: torch.device) -> dict[str, Any]:
    """What a vendor's kernels may depend on."""
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return {
        "properties": str(properties(device)) if properties else None,
        "cuda": torch.version.cuda,
        "hip": torch.version.hip,
        "cudnn": torch.backends.cudnn.version() if device.type == "cuda" else None,
        "triton": getattr(sys.modules.get("triton"), "__version__", None),
        "float32 products": torch.backends.cuda.matmul.fp32_precision,
    }

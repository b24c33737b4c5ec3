"""Offers Triton's kernels to the C++ library, which asks at a device's first large tensor."""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import torch

from .. import _C
from .._calls import never_compiled

_CHOICE = os.environ.get("CHECKNN_SCREENS") or "triton"
if _CHOICE not in ("triton", "aten"):
    raise ValueError(f"checknn: CHECKNN_SCREENS must be 'triton' or 'aten', but is {_CHOICE!r}")


@never_compiled
def launch(kernel: str, *arguments: Any) -> None:
    from . import launches  # noqa: PLC0415  # Triton is optional, and slow to import.

    getattr(launches, kernel)(*arguments)


@never_compiled
def find(device: torch.device) -> Callable[..., None] | str:
    if _CHOICE == "aten":
        return "CHECKNN_SCREENS asks for them"
    if device.type != "cuda":  # ROCm's devices have that type too.
        return "Triton's are only for CUDA and ROCm"
    return launch if importlib.util.find_spec("triton") else "Triton is not installed"


_C.set_kernel_finder(find)

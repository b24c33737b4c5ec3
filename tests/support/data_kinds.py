"""Kinds of honest data that strain a rounding threshold."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Shape = tuple[int, ...]


def _outlier_channels(shape: Shape) -> Tensor:
    return torch.randn(shape) * torch.where(torch.rand(shape[-1]) < 0.02, 300, 1)


def _cancelling(shape: Shape) -> Tensor:
    """Against all-positive weights, the partial sums grow large and then return to nothing."""
    signs = torch.where(torch.arange(shape[-1]) < shape[-1] / 2, 1, -1)
    return 20 * signs + torch.randn(shape) / 100


def _tone(shape: Shape) -> Tensor:
    """Half of the time it, or a harmonic, has one of the default code's own frequencies."""
    own = (118 / 263, 84 / 263)[int(torch.randint(2, ()))] / int(torch.randint(1, 4, ()))
    frequency = own if torch.rand(()) < 0.5 else float(torch.rand(())) / 2
    amplitudes = 10 ** (2 * torch.rand(*shape[:-1], 1) - 2)
    return amplitudes * torch.cos(
        2 * math.pi * frequency * torch.arange(shape[-1]) + torch.rand(())
    )


def _broken_rows(shape: Shape) -> Tensor:
    values = torch.randn(shape)
    values.view(-1)[0] = math.nan
    values.view(-1)[-1] = math.inf
    return values


def _scaled(scale: float) -> Callable[[Shape], Tensor]:
    return lambda shape: scale * torch.randn(shape)


KINDS: dict[str, Callable[[Shape], Tensor]] = {
    "ordinary": _scaled(1),
    "all-positive": torch.rand,
    "constant": lambda shape: torch.rand(()).expand(shape).clone(),
    "sparse": lambda shape: torch.randn(shape) * (torch.rand(shape) < 0.03),
    "heavy-tailed": lambda shape: torch.empty(shape).cauchy_().clamp(-1e4, 1e4),
    "outlier channels": _outlier_channels,
    "large offset": lambda shape: 1000 + torch.randn(shape),
    "cancelling": _cancelling,
    "pure tones": _tone,
    "scale 1e-30": _scaled(1e-30),
    "scale 1e-20": _scaled(1e-20),
    "scale 1e-6": _scaled(1e-6),
    "scale 1e20": _scaled(1e20),
    "scale 1e30": _scaled(1e30),
    "NaN and Inf rows": _broken_rows,
}

"""Loads the simulated device, from tests/simulated, and reads its log."""

import contextlib
import ctypes
import dataclasses
import functools
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import torch

import habits

_LIBRARY = Path(__file__).parents[2] / "build/dev/tests/simulated/libsimulated_device.so"


@functools.cache
def load() -> torch.device:
    """It becomes the process's accelerator, so this must come before any backward pass."""
    torch.ops.load_library(str(_LIBRARY))
    torch.utils.backend_registration.rename_privateuse1_backend("simulated")
    module = types.ModuleType("simulated")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        manual_seed_all=torch.ops.simulated.seed,
        get_rng_state=lambda _device=0: torch.ops.simulated.get_rng_state(),
        set_rng_state=lambda state, _device=0: torch.ops.simulated.set_rng_state(state),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        _is_in_bad_fork=lambda: False,
    )
    torch._register_device_module("simulated", module)
    habits.register()
    return torch.device("simulated", 0)


@dataclasses.dataclass(frozen=True)
class Event:
    kind: str  # "launch", "wait", "upload" or "download".
    op: str
    dtype: str
    bytes: int
    flops: int
    stream: int
    programs: int  # That share the work, if they may be too few to fill a GPU. Otherwise 0.


class Log(list[Event]):
    def of(self, *kinds: str) -> list[Event]:
        return [event for event in self if event.kind in kinds]

    @property
    def launches(self) -> int:
        return len(self.of("launch"))

    @property
    def waits(self) -> int:
        """A copy in either direction makes the host wait too."""
        return len(self) - self.launches


@contextlib.contextmanager
def logged() -> Iterator[Log]:
    """The log is filled in when the block ends."""
    log = Log()
    torch.ops.simulated.take_log()
    yield log
    for kind, op, dtype, *numbers in map(str.split, torch.ops.simulated.take_log()):
        log.append(Event(kind, op, dtype, *map(int, numbers)))


@contextlib.contextmanager
def capture() -> Iterator[None]:
    """As while a CUDA graph is recorded, any wait or copy raises."""
    torch.ops.simulated.set_capturing(True)
    try:
        yield
    finally:
        torch.ops.simulated.set_capturing(False)


@contextlib.contextmanager
def failing(kind: Literal["download", "allocation"], number: int) -> Iterator[list[int]]:
    """That one raises, counting from one. Afterwards the list is empty unless it did."""
    failed: list[int] = []
    torch.ops.simulated.fail(kind, number)
    try:
        yield failed
    finally:
        if torch.ops.simulated.fail(kind, 0) <= 0:
            failed.append(number)


def flip_unseen(tensor: torch.Tensor, index: tuple[int, ...], bit: int) -> None:
    """In a float32 tensor, through no operator and without asking to write through its address."""
    probe = tensor.new_empty(1)
    tag = probe.const_data_ptr() ^ torch.ops.simulated.on_host(probe).const_data_ptr()
    offset = sum(i * stride for i, stride in zip(index, tensor.stride(), strict=True))
    ctypes.c_uint32.from_address((tensor.const_data_ptr() ^ tag) + 4 * offset).value ^= 1 << bit

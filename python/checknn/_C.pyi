from collections.abc import Callable
from typing import Any, Literal

from torch import Tensor

_Policy = Literal["raise", "log", "repair"]
_Seals = dict[str, tuple[int, list[int]]]

class Code:
    @staticmethod
    def dft(data: int = 256, parities: int = 2, memory: int = 1) -> Code: ...
    @staticmethod
    def bch(length: int, errors: int) -> Code: ...
    def matrix(self, size: int) -> Tensor: ...
    data: int
    parities: int
    memory: int
    guaranteed_errors: int

class Report:
    layer: str
    stage: Literal["forward", "backward", "weight_grad", "update", "weights", "saved_input"]
    cause: Literal["transient", "persistent", "memory"]
    tensor: str
    locations: list[tuple[int, ...]]
    rows: int
    syndrome: float
    threshold: float
    repaired: bool
    message: str
    rank: int
    host: str
    def to_dict(self) -> dict[str, Any]: ...
    @staticmethod
    def _from_dict(fields: dict[str, Any]) -> Report: ...

class Stats:
    checks: int
    cleared: int
    faults: int
    repaired: int
    unchecked: int
    unwatched: int

class Monitor:
    on_mismatch: _Policy
    def __init__(self, on_mismatch: _Policy = "raise") -> None: ...
    @property
    def reports(self) -> list[Report]: ...
    @property
    def stats(self) -> Stats: ...
    def subscribe(self, callback: Callable[[Report], object]) -> int: ...
    def unsubscribe(self, token: int) -> None: ...
    def _defer_with(self, defer: Callable[[Report], bool]) -> None: ...
    def _mute(self) -> None: ...

class Guard:
    name: str
    code: Code
    monitor: Monitor
    handle: Tensor
    def __init__(self, name: str, code: Code, monitor: Monitor | None, /) -> None: ...
    def bind_apply(self) -> Callable[..., Tensor | None]: ...
    def duplicate(
        self, function: Callable[[Tensor], Tensor], input: Tensor, in_place: bool, /
    ) -> Tensor: ...
    def skip(self, what: str, /) -> None: ...
    def export_seals(self) -> _Seals: ...
    def import_seals(self, seals: _Seals, /) -> None: ...
    def memory(self) -> list[Tensor]: ...

_Guarded = tuple[Guard, str, Tensor]

class SgdRule:
    def __init__(
        self,
        lr: float,
        momentum: float,
        dampening: float,
        weight_decay: float,
        nesterov: bool,
        gradient_factor: float,
    ) -> None: ...

class AdamRule:
    def __init__(
        self,
        lr: float,
        beta1: float,
        beta2: float,
        eps: float,
        weight_decay: float,
        step: float,
        decoupled: bool,
        amsgrad: bool,
        fused: bool,
        gradient_factor: float,
    ) -> None: ...

class UnknownRule:
    def __init__(self, description: str, /) -> None: ...

_Step = tuple[list[_Guarded], Tensor | None, SgdRule | AdamRule | UnknownRule, dict[str, Tensor]]

class UpdateCheck:
    def before(self, steps: list[_Step], /) -> None: ...
    def after(self, buffers: list[dict[str, Tensor]], /) -> None: ...

class Injection:
    def __init__(
        self,
        guard: Guard,
        stage: str,
        corrupt: Callable[[Tensor], None],
        persistent: bool,
        name: str,
        parameter: Tensor | None,
        /,
    ) -> None: ...
    def fired(self) -> bool: ...
    def end(self) -> None: ...

def set_environment(
    log: Callable[[str], None],
    raise_: Callable[[Report], None],
    rank: Callable[[], int],
    is_nudging: Callable[[], bool],
    /,
) -> None: ...
def available_kernels() -> list[str]: ...
def select_kernels(name: str, /) -> None: ...
def method_number(name: str, /) -> int: ...
def check_stage(name: str, /) -> None: ...
def is_checkable(tensor: Tensor, /) -> bool: ...
def approximate_tanh(method: str, x: Tensor, /) -> Tensor: ...
def activity() -> int: ...
def plain_forward(
    name: str, arguments: list[int], input: Tensor, weight: Tensor | None, bias: Tensor | None, /
) -> Tensor: ...
def plain_backward(
    name: str,
    arguments: list[int],
    grad: Tensor,
    saved: Tensor,
    weight: Tensor | None,
    mask: list[bool],
    /,
) -> list[Tensor]: ...
def corrupt_element(
    index: list[int], add: float | None, bit: int | None, value: float | None, /
) -> Callable[[Tensor], None]: ...
def attend(parameters: list[_Guarded], /) -> None: ...
def enrol(parameters: list[_Guarded], /) -> None: ...
def refresh(parameters: list[_Guarded], /) -> None: ...
def seal(parameters: list[_Guarded], /) -> None: ...
def unseal(parameters: list[_Guarded], /) -> None: ...
def scrub(parameters: list[_Guarded], budget: int | None, /) -> list[Report]: ...

"""Fault injection."""

import operator
from collections.abc import Callable, Sequence
from typing import Literal, SupportsIndex

from torch import Tensor, nn

from .. import _C
from .._guard import find_guard
from .._layers.parameters import guarded, main_weight

Stage = Literal["forward", "backward", "weight_grad", "update", "weights", "saved_input"]


class Injection:
    """A fault that is armed inside a ``with`` block.

    :func:`inject` makes one for a single element. For anything else, give ``corrupt``: a function
    that changes the result in place. The other arguments are those of :func:`inject`.
    """

    def __init__(
        self,
        layer: nn.Module,
        stage: str,
        corrupt: Callable[[Tensor], None],
        persistent: bool = False,
        parameter: str | None = None,
    ) -> None:
        _C.check_stage(stage)
        guard = find_guard(layer) if isinstance(layer, nn.Module) else None
        if guard is None:
            raise TypeError(
                f"checknn: inject needs a checked layer, but got {type(layer).__name__}. "
                "Call checknn.protect on the model first."
            )
        name = parameter or main_weight(layer) or "weight"
        tensor = getattr(layer, name, None)
        if tensor is not None:
            _, name, tensor = guarded(guard, name, tensor)
        self._arguments = (guard.native, stage, corrupt, persistent, name, tensor)
        self._armed: _C.Injection | None = None
        self._fired = False

    @property
    def fired(self) -> bool:
        """Whether the fault has struck."""
        return self._fired if self._armed is None else self._armed.fired()

    def __enter__(self) -> "Injection":
        self._armed = _C.Injection(*self._arguments)
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._armed is not None:
            self._fired = self._armed.fired()
            self._armed.end()
            self._armed = None


def inject(
    layer: nn.Module,
    stage: Stage,
    index: SupportsIndex | Sequence[SupportsIndex],
    *,
    add: float | None = None,
    bit: int | None = None,
    value: float | None = None,
    persistent: bool = False,
    parameter: str | None = None,
) -> Injection:
    """Corrupts one element of a layer's real result, after it is computed and before it is checked.

    Use it in a ``with`` statement, with exactly one of ``add``, ``bit`` and ``value``.

    Args:
        layer: A checked layer.
        stage: Whose result to corrupt. ``"weights"`` corrupts the stored weight on entry, and puts
            it back on exit if it is still so.
        index: The element. A single number counts through the flattened result.
        add: An amount to add.
        bit: A bit to flip, 0 being the lowest.
        value: A value to write.
        persistent: Strike every run of the operator, and not only the first.
        parameter: ``"bias"`` aims at the bias, or its gradient, rather than the weight.
    """
    coordinates = index if isinstance(index, Sequence) else (index,)
    corrupt = _C.corrupt_element([operator.index(i) for i in coordinates], add, bit, value)
    return Injection(layer, stage, corrupt, persistent, parameter)

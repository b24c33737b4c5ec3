"""The settings of a monitor, as ``protect`` and ``checking`` take them."""

from typing import Any, Literal

from .._arguments import require_number, require_text
from .._C import Monitor

Policy = Literal["raise", "log", "repair"]


def configure(monitor: Monitor, **settings: Any) -> dict[str, Any]:
    """Applies those that are not None, all or none of them. Gives what they were."""
    given = {name: value for name, value in settings.items() if value is not None}
    require_text("on_mismatch", given.get("on_mismatch", ""))
    require_number("audit", given.get("audit", 0))
    if not isinstance(given.get("strict", False), bool):
        raise TypeError(f"checknn: strict must be True or False, but got {given['strict']!r}")
    before = {name: getattr(monitor, name) for name in given}
    for target in (Monitor(), monitor):
        for name, value in given.items():
            setattr(target, name, value)
    return before

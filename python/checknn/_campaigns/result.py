"""What a fault campaign found, as numbers, tables and JSON."""

import dataclasses
import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from .._table import format_table
from .rates import Rate, Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Grouping = Literal["layer", "stage", "fault", "bit", "operator"]
_GROUPINGS: tuple[Grouping, ...] = ("layer", "stage", "fault", "bit", "operator")
_JSON_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Trial:
    """One injected fault and what came of it."""

    layer: str
    stage: str
    fault: str
    bit: int | None
    error: float
    """The largest change that the fault made, as a share of the tensor's RMS."""
    detected: bool
    changed: bool
    """Whether the decision changes if nothing is done about the fault."""
    rivals: dict[str, bool]
    operator: str | None = None
    """The operator whose result was struck, if it was a result."""


def _tally(trials: Iterable[Trial], detector: str) -> Tally:
    counts: Counter[str] = Counter()
    for trial in trials:
        detected = trial.detected if detector == "checknn" else trial.rivals[detector]
        counts["detected" if detected else "harmful" if trial.changed else "harmless"] += 1
    total = counts.total()
    return Tally(total, *(Rate(counts[key], total) for key in ("detected", "harmless", "harmful")))


def _tally_to_dict(tally: Tally) -> dict[str, Any]:
    rates = {"detected": tally.detected, "harmless": tally.harmless, "harmful": tally.harmful}
    return {"trials": tally.trials} | {
        name: {"count": rate.count, "rate": rate.value, "interval": list(rate.interval)}
        for name, rate in rates.items()
    }


@dataclasses.dataclass(frozen=True, repr=False)
class CampaignResult:
    """The trials of a campaign. Printing it gives a table."""

    trials: list[Trial]
    seed: int
    false_alarms: dict[str, int]
    """For each detector, the clean runs on which it raised an alarm: there is one run a batch."""

    def total(self, detector: str = "checknn") -> Tally:
        """The outcome of all trials, for checknn or one of its rivals."""
        if detector not in self.false_alarms:
            raise ValueError(f"checknn: detector must be one of {list(self.false_alarms)}")
        return _tally(self.trials, detector)

    def by(self, key: Grouping, detector: str = "checknn") -> dict[Any, Tally]:
        """The outcome for each layer, stage, fault model, bit or operator."""
        if key not in _GROUPINGS:
            raise ValueError(f"checknn: trials can be grouped by {_GROUPINGS}, but not by {key!r}")
        groups = defaultdict(list)
        for trial in self.trials:
            if getattr(trial, key) is not None:
                groups[getattr(trial, key)].append(trial)
        return {name: _tally(groups[name], detector) for name in sorted(groups)}

    def table(self, by: Grouping | None = None) -> str:
        """Counts and rates with 95% intervals: for each detector, or for each of a grouping."""
        tallies = self.by(by) if by else {name: self.total(name) for name in self.false_alarms}
        heading = (by or "detector", "faults", "detected", "missed, harmless", "missed, harmful")
        rows = [(name, t.trials, t.detected, t.harmless, t.harmful) for name, t in tallies.items()]
        return format_table([heading, *rows])

    def __str__(self) -> str:
        return "\n\n".join(self.table(by) for by in (None, "stage", "operator", "layer", "fault"))

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        """Every trial and every rate, as strict JSON types. An infinite error becomes None."""
        return {
            "format": _JSON_FORMAT,
            "seed": self.seed,
            "false_alarms": self.false_alarms,
            "total": {name: _tally_to_dict(self.total(name)) for name in self.false_alarms},
            **{
                f"by_{key}": {str(name): _tally_to_dict(t) for name, t in self.by(key).items()}
                for key in _GROUPINGS
            },
            "trials": [
                {**vars(trial), "error": trial.error if math.isfinite(trial.error) else None}
                for trial in self.trials
            ],
        }

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Returns :meth:`to_dict` as JSON, and writes it to ``path`` if one is given."""
        text = json.dumps(self.to_dict(), allow_nan=False)
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        return text

    def plot(self, path: str | os.PathLike[str] | None = None, by: Grouping = "bit") -> "Figure":
        """Draws the outcomes, and saves them to ``path`` if one is given. Needs matplotlib."""
        try:
            from .plot import draw  # noqa: PLC0415  # matplotlib is an optional extra.
        except ModuleNotFoundError as error:
            raise ImportError("checknn: plots need matplotlib: `pip install matplotlib`") from error
        if by == "bit" and not self.by("bit"):
            by = "fault"
        figure = draw({detector: self.by(by, detector) for detector in self.false_alarms}, by)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

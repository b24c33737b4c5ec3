"""What a fault campaign found, as numbers, tables and JSON."""

import dataclasses
import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ._table import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Grouping = Literal["layer", "stage", "fault", "bit"]
_GROUPINGS: tuple[Grouping, ...] = ("layer", "stage", "fault", "bit")
_JSON_FORMAT = 1
_Z = 1.959964  # For 95% intervals.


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


@dataclasses.dataclass(frozen=True)
class Rate:
    """A count out of a total."""

    count: int
    total: int

    @property
    def value(self) -> float:
        """The share, or 0 of a total of nothing."""
        return self.count / self.total if self.total else 0.0

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% confidence interval."""
        centre = self.count + _Z**2 / 2
        spread = _Z * math.sqrt(self.count * (1 - self.value) + _Z**2 / 4)
        scale = self.total + _Z**2
        low = (centre - spread) / scale if self.count > 0 else 0.0
        return low, (centre + spread) / scale if self.count < self.total else 1.0

    def __str__(self) -> str:
        low, high = self.interval
        return f"{self.count} ({100 * self.value:.3g}%, {100 * low:.3g} to {100 * high:.3g})"


@dataclasses.dataclass(frozen=True)
class Tally:
    """How some trials ended, for one detector."""

    trials: int
    detected: Rate
    harmless: Rate
    """Missed, and the decision stood."""
    harmful: Rate
    """Missed, and the decision changed."""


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
        """The outcome for each layer, stage, fault model or bit."""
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
        return "\n\n".join(self.table(by) for by in (None, "stage", "layer", "fault"))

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
            from ._campaign_plot import draw  # noqa: PLC0415  # matplotlib is an optional extra.
        except ModuleNotFoundError as error:
            raise ImportError("checknn: plots need matplotlib: `pip install matplotlib`") from error
        figure = draw(self, by)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

"""Counts with confidence intervals."""

import dataclasses
import math

_Z = 1.959964  # For 95% intervals.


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

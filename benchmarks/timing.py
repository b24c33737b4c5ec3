"""Times pieces of work against each other, interleaved so that noise hits both alike."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Sequence

Work = Callable[[], object]
_SHORTEST_SAMPLE = 0.005


@dataclasses.dataclass(frozen=True)
class Ratio:
    """The median of paired ratios, with their quartiles."""

    median: float
    low: float
    high: float

    @staticmethod
    def of(times: Sequence[float], baseline: Sequence[float]) -> "Ratio":
        ratios = [ours / theirs for ours, theirs in zip(times, baseline, strict=True)]
        low, median, high = (
            ratios * 3 if len(ratios) == 1 else statistics.quantiles(ratios, method="inclusive")
        )
        return Ratio(median, low, high)

    def __str__(self) -> str:
        return f"{self.median:.3f} ({self.low:.2f}–{self.high:.2f})"


@dataclasses.dataclass(frozen=True)
class Rounds:
    """Work whose cost varies from call to call, so that only whole rounds can be compared."""

    work: Work
    length: int
    count: int
    start: Work
    """Called after the warm-up, and before the first round."""

    def __call__(self) -> object:
        return self.work()


def _seconds(work: Work, repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - start) / repeats


def interleave(
    baseline: Work, work: Work, budget: float, fewest: int = 12
) -> tuple[list[float], list[float]]:
    """The times of pairs of runs, which take turns to go first, for about ``budget`` seconds."""
    works = (baseline, work)
    warm = [min(_seconds(each, 1) for _ in range(2)) for each in works]
    repeats = max(1, round(_SHORTEST_SAMPLE / warm[0]))
    times: tuple[list[float], list[float]] = ([], [])
    deadline = time.perf_counter() + budget
    if isinstance(work, Rounds):
        work.start()
        fewest = work.count * work.length
    while len(times[0]) < fewest or time.perf_counter() < deadline:
        for side in (0, 1) if len(times[0]) % 2 else (1, 0):
            times[side].append(_seconds(works[side], repeats))
    if isinstance(work, Rounds):
        return _means(times[0], work.length), _means(times[1], work.length)
    return times


def _means(times: list[float], length: int) -> list[float]:
    starts = range(0, len(times) - length + 1, length)
    return [statistics.fmean(times[start : start + length]) for start in starts]

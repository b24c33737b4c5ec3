"""A collector for ``prometheus_client``."""

import threading
from collections import Counter
from collections.abc import Iterator

from .._C import Monitor, Report
from ._shared import COUNTERS, needs

with needs("prometheus"):
    from prometheus_client.core import CounterMetricFamily
    from prometheus_client.registry import Collector

__all__ = ["MonitorCollector"]


class MonitorCollector(Collector):
    """Gives monitors' counters, and their faults by layer from now on.

    ``REGISTRY.register(MonitorCollector(monitor))``, or with a keyword for each of several models.
    """

    def __init__(self, monitor: Monitor | None = None, /, **monitors: Monitor) -> None:
        self._monitors = monitors if monitor is None else {"model": monitor, **monitors}
        if not self._monitors or not all(isinstance(m, Monitor) for m in self._monitors.values()):
            raise TypeError("checknn: MonitorCollector needs the monitor that checknn.protect gave")
        self._lock = threading.Lock()
        self._faults: Counter[tuple[str, ...]] = Counter()
        for model, each in self._monitors.items():
            each.subscribe(lambda report, model=model: self._count(model, report))  # type: ignore[misc]

    def _count(self, model: str, report: Report) -> None:
        with self._lock:
            self._faults[model, report.layer, report.operator, report.stage, report.cause] += 1

    def collect(self) -> Iterator[CounterMetricFamily]:
        for name, meaning in COUNTERS.items():
            family = CounterMetricFamily(f"checknn_{name}", meaning, labels=["model"])
            for model, monitor in self._monitors.items():
                family.add_metric([model], getattr(monitor.stats, name))
            yield family
        labels = ["model", "layer", "operator", "stage", "cause"]
        family = CounterMetricFamily(
            "checknn_layer_faults", "Faults by where they struck.", labels=labels
        )
        with self._lock:
            for values, count in self._faults.items():
                family.add_metric(values, count)
        yield family

"""Draws a campaign's outcomes."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._table import printable
from .rates import Tally

_OUTCOMES = (
    ("detected", "detected", "#0072b2"),
    ("harmless", "missed, harmless", "#d9d9d9"),
    ("harmful", "missed, changed a decision", "#d55e00"),
)


def draw(detectors: Mapping[str, Mapping[Any, Tally]], by: str) -> Figure:
    """One panel for each detector, with a bar for each of its tallies."""
    figure = Figure(figsize=(max(6.5, 3.7 * len(detectors)), 4), layout="constrained")
    panels = figure.subplots(1, len(detectors), sharey=True, squeeze=False)[0]
    for panel, detector in zip(panels, detectors, strict=True):
        _draw_panel(panel, detectors[detector], by, detector)
    panels[0].set_ylabel("share of faults (%)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _draw_panel(panel: Axes, tallies: Mapping[Any, Tally], by: str, detector: str) -> None:
    places = list(tallies) if by == "bit" else list(range(len(tallies)))
    base = [0.0] * len(tallies)
    for field, label, colour in _OUTCOMES:
        shares = [100 * getattr(tally, field).value for tally in tallies.values()]
        panel.bar(places, shares, bottom=base, width=0.9, color=colour, label=label)
        base = [below + share for below, share in zip(base, shares, strict=True)]
    if by != "bit":
        names = [printable(name) for name in tallies]
        panel.set_xticks(places, names, rotation=40, ha="right", fontsize=8, parse_math=False)
    harmful = sum(tally.harmful.count for tally in tallies.values())
    shown = f"{sum(tally.trials for tally in tallies.values()):,} {'bit ' * (by == 'bit')}faults"
    panel.set_title(
        f"{printable(detector)}\n{harmful:,} harmful misses in {shown}",
        fontsize=11,
        parse_math=False,
    )
    panel.set(xlabel="bit that was hit (0 is the lowest)" if by == "bit" else by, ylim=(0, 100))
    panel.spines[["top", "right"]].set_visible(False)

"""Draws a campaign's outcomes."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._campaign_result import CampaignResult, Grouping
from ._table import printable

_OUTCOMES = (
    ("detected", "detected", "#0072b2"),
    ("harmless", "missed, harmless", "#d9d9d9"),
    ("harmful", "missed, changed a decision", "#d55e00"),
)


def draw(result: CampaignResult, by: Grouping) -> Figure:
    """One panel for each detector, with a bar for each group."""
    if by == "bit" and not result.by("bit"):
        by = "fault"
    detectors = list(result.false_alarms)
    figure = Figure(figsize=(max(6.5, 3.7 * len(detectors)), 4), layout="constrained")
    panels = figure.subplots(1, len(detectors), sharey=True, squeeze=False)[0]
    for panel, detector in zip(panels, detectors, strict=True):
        _draw_panel(panel, result, by, detector)
    panels[0].set_ylabel("share of faults (%)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _draw_panel(panel: Axes, result: CampaignResult, by: Grouping, detector: str) -> None:
    tallies = result.by(by, detector)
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

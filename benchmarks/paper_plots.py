"""Draws the counterparts of the paper's figures."""

import dataclasses
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = {"paper": "#d55e00", "taylor": "#0072b2"}
LABELS = {"paper": "the paper's approximation", "taylor": "Taylor segments"}


@dataclasses.dataclass
class Point:
    x: float  # The rate of errors, or the size of the one error.
    passes: int
    with_error: int = 0
    wrong_values: int = 0
    detected: int = 0
    missed: int = 0
    false_alarms: int = 0


Curves = dict[str, list[Point]]


def _shares(points: list[Point]) -> tuple[list[float], list[float]]:
    tried = [point for point in points if point.with_error]
    return [p.x for p in tried], [p.detected / p.with_error for p in tried]


def _by_method(axes: Axes, curves: Curves) -> None:
    for method, colour in COLOURS.items():
        for i, points in enumerate(p for name, p in curves.items() if name.endswith(method)):
            axes.semilogx(*_shares(points), ".-", color=colour, label=None if i else LABELS[method])
    axes.set_ylabel("detection probability")


def plot(approximations: dict[str, list[float]], results: dict[str, Curves], path: Path) -> None:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    shape, error, size, counts, products, activations = figure.subplots(2, 3).flat

    x, tanh = approximations["x"], approximations["tanh"]
    for method, colour in COLOURS.items():
        shape.plot(x, approximations[method], color=colour, label=LABELS[method])
        errors = [abs(a - b) for a, b in zip(approximations[method], tanh, strict=True)]
        error.semilogy(x, errors, color=colour, linewidth=0.8, label=LABELS[method])
    shape.set(title="Fig. 8: approximations of tanh", xlabel="x", xlim=(0, 3))
    error.set(title="Their distance from tanh", xlabel="x", ylim=(1e-13, 1e2))
    _by_method(size, results["smallest_errors"])
    size.set(title="One error in tanh's output, code 1", xlabel="size of the error")

    for name, points in results["products"].items():
        code, section = name.split(", ")
        style = {"color": f"C{int(code[-1]) - 1}", "marker": "."}
        label = code if section == "forward" else None
        counts.loglog(
            [p.x for p in points], [p.wrong_values / p.passes for p in points], label=label, **style
        )
        products.semilogx(*_shares(points), label=label, **style)
    counts.set(title="Wrong outputs in each pass", xlabel="rate of errors in W")
    products.set(
        title="Fig. 11: all three products",
        xlabel="rate of errors in W",
        ylabel="detection probability",
    )
    products.set_ylim(0.999, 1.0001)
    products.ticklabel_format(axis="y", useOffset=False)
    _by_method(activations, results["activations"])
    activations.set(title="Fig. 13: tanh, all four codes", xlabel="rate of errors in the outputs")

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)

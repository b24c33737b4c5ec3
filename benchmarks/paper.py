"""Reruns section 4 of Redinbo's "Safe Use of Neural Networks" through the library's own checks."""

import argparse
import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

import checknn
from paper_plots import Curves, Point, plot

TABLE_1 = {1: (8, 4, 2), 2: (11, 4, 2), 3: (11, 5, 2), 4: (10, 3, 10)}
BLOCKS = 12
RATES = [10 ** (-3 + step / 6) for step in range(13)]
HIGH_RATES = [0.5, 0.75, 1.0]
BATCH = 2000  # Each row of a batch is one pass, and gets a verdict of its own.
POOL = 2048

Method = Literal["taylor", "paper"]
Stage = Literal["forward", "backward"]


def gaussian_bernoulli(shape: tuple[int, ...], rate: float) -> Tensor:
    return torch.randn(shape) * (torch.rand(shape) < rate)


def weight_errors(operands: Tensor, rate: float) -> Tensor:
    """What errors E in the weights add to each pass's product: that pass's row times its own E.

    E's columns are independent, so each pass takes its columns at random from a fresh pool.
    """
    rows, width = operands.shape
    products = operands @ gaussian_bernoulli((width, POOL), rate)
    return products.gather(1, torch.randint(POOL, (rows, width)))


class Experiment:
    def __init__(
        self, layer: nn.Module, width: int, code: checknn.Code, stage: Stage, updated: bool = False
    ) -> None:
        self.layer, self.width, self.stage = layer, width, stage
        self.optimizer = torch.optim.SGD(layer.parameters(), lr=0.01) if updated else None
        self.monitor = checknn.protect(layer, self.optimizer, on_mismatch="log", code=code)
        self.monitor._mute()

    def flags(self, operands: Tensor, errors: Tensor | None) -> int:
        """How many of these passes the checks find fault with."""
        flagged: list[int] = []
        token = self.monitor.subscribe(lambda report: flagged.append(max(report.rows, 1)))
        if self.optimizer is not None:  # Eq. 6 and 7: the product then uses a verified new W.
            self.optimizer.zero_grad()
            self.layer(torch.randn(self.width)).backward(torch.randn(self.width))
            self.optimizer.step()

        def corrupt(result: Tensor) -> None:
            if errors is not None:
                result += errors

        with checknn.Injection(self.layer, self.stage, corrupt):
            if self.stage == "forward":
                with torch.no_grad():
                    self.layer(operands)
            else:
                input = torch.randn_like(operands, requires_grad=True)
                torch.autograd.grad(self.layer(input), input, operands)
        self.monitor.unsubscribe(token)
        return sum(flagged)

    def point(self, x: float, passes: int, make_errors: Callable[[Tensor], Tensor]) -> Point:
        point = Point(x, passes)
        for start in range(0, passes, BATCH):
            operands = torch.randn(min(BATCH, passes - start), self.width)
            errors = make_errors(operands)
            faulty = (errors != 0).any(1)
            point.with_error += int(faulty.sum())
            point.wrong_values += int(errors.count_nonzero())
            point.detected += self.flags(operands[faulty], errors[faulty]) if faulty.any() else 0
            point.false_alarms += self.flags(operands, None)  # Every pass is also run clean.
        point.missed = point.with_error - point.detected
        return point


def products(passes: int) -> Curves:
    curves: Curves = {}
    sections: dict[str, tuple[Stage, bool]] = {
        "forward": ("forward", False),
        "backward with W": ("backward", False),
        "backward with new W": ("backward", True),
    }
    for number, parameters in TABLE_1.items():
        width = BLOCKS * parameters[0]
        for name, (stage, updated) in sections.items():
            layer = nn.Linear(width, width, bias=False)
            nn.init.normal_(layer.weight)
            experiment = Experiment(layer, width, checknn.Code.dft(*parameters), stage, updated)
            curves[f"code {number}, {name}"] = [
                experiment.point(rate, passes, functools.partial(weight_errors, rate=rate))
                for rate in RATES + HIGH_RATES
            ]
    return curves


def tanh_experiment(method: Method, number: int) -> Experiment:
    code = checknn.Code.dft(*TABLE_1[number])
    return Experiment(checknn.Tanh(method=method), BLOCKS * code.data, code, "forward")


def output_errors(operands: Tensor, rate: float) -> Tensor:
    return gaussian_bernoulli(tuple(operands.shape), rate)


def one_error(operands: Tensor, size: float) -> Tensor:
    rows, width = operands.shape
    signs = 2.0 * torch.randint(2, (rows, 1)) - 1
    return torch.zeros(rows, width).scatter(1, torch.randint(width, (rows, 1)), size * signs)


def activations(passes: int) -> Curves:
    methods: tuple[Method, ...] = ("paper", "taylor")
    return {
        f"code {number}, {method}": [
            tanh_experiment(method, number).point(
                rate, passes, functools.partial(output_errors, rate=rate)
            )
            for rate in RATES
        ]
        for method in methods
        for number in TABLE_1
    }


def smallest_errors(passes: int) -> Curves:
    methods: tuple[Method, ...] = ("paper", "taylor")
    sizes = [10 ** (step / 4) for step in range(-28, 1)]
    return {
        method: [
            tanh_experiment(method, 1).point(size, passes, functools.partial(one_error, size=size))
            for size in sizes
        ]
        for method in methods
    }


def approximations() -> dict[str, list[float]]:
    """Fig. 8's curves, as the checks themselves evaluate them."""
    x = torch.linspace(0, 6, 1201, dtype=torch.float64)
    curves = {
        method: checknn._C.approximate_tanh(method, x).tolist() for method in ("paper", "taylor")
    }
    return {"x": x.tolist(), "tanh": x.tanh().tolist(), **curves}


def summarise(title: str, curves: Curves) -> None:
    print(f"\n{title}\n{'':30}    rate    passes  with error  detected  missed  false alarms")
    for name, points in curves.items():
        for p in points:
            counts = f"{p.passes:10}{p.with_error:12}{p.detected:10}{p.missed:8}"
            print(f"{name:30}{p.x:8.4f}{counts}{p.false_alarms:14}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--passes", type=int, default=100_000, help="for each point; the paper has 10000000"
    )
    parser.add_argument("--out", type=Path, default=Path("build/results"))
    args = parser.parse_args()
    if args.passes < 1:
        parser.error("--passes must be 1 or more")
    torch.manual_seed(0)

    results = {"products": products(args.passes)}
    summarise("Fig. 11: errors in the weights", results["products"])
    results["activations"] = activations(args.passes)
    summarise("Fig. 13: errors in tanh's outputs", results["activations"])
    results["smallest_errors"] = smallest_errors(min(args.passes, 10_000))
    curves = approximations()
    print("\nFig. 8: approximations of tanh")
    for method, points in results["smallest_errors"].items():
        error = max(abs(a - b) for a, b in zip(curves[method], curves["tanh"], strict=True))
        always = min((p.x for p in points if p.missed == 0), default=float("inf"))
        print(f"{method:8}off by up to {error:.1e}; always catches one error of {always:.1e}")

    args.out.mkdir(parents=True, exist_ok=True)
    document = {"approximations": curves, **results}
    (args.out / "paper.json").write_text(json.dumps(document, default=dataclasses.asdict) + "\n")
    plot(curves, results, args.out / "paper.png")


if __name__ == "__main__":
    main()

"""Looks for false alarms: clean checks over every type and kind of data, as many as asked."""

import argparse
import dataclasses
import itertools
import logging
import random
from collections import Counter, defaultdict
from typing import cast

import torch
from torch import nn

import checknn
from data_kinds import KINDS
from operator_cases import CASES, run_case

DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
ACTIVATIONS = (nn.Tanh, nn.Tanh, nn.Sigmoid, nn.GELU, nn.SiLU, nn.ReLU)
MOST_WEIGHTS = 500_000
TURNS_PER_OPERATOR_SWEEP = 5
# The chance of each size of layer: its widest side, its largest batch, and the steps taken with it.
SIZES = {(40, 6, 400): 0.7, (400, 32, 4): 0.24, (1500, 32, 1): 0.04, (50_000, 4, 1): 0.02}


@dataclasses.dataclass
class Case:
    dtype: torch.dtype
    kind: str
    rng: random.Random

    def run(self, monitor: checknn.Monitor) -> None:
        """Several layers, each fed fresh data of this kind and then updated."""
        ((widest, tallest, steps),) = self.rng.choices(list(SIZES), list(SIZES.values()))
        widths = [
            self.rng.randint(1, widest),
            self.rng.randint(1, min(widest, MOST_WEIGHTS // widest)),
        ]
        self.rng.shuffle(widths)
        rows = self.rng.randint(1, tallest)
        layers = nn.ModuleList(
            [self._linear(*widths) for _ in range(3)]
            + [self.rng.choice(ACTIVATIONS)() for _ in range(2)]
        )
        optimizer = self._optimizer(layers)
        checknn.protect(layers, optimizer)
        for layer in layers:
            cast(checknn.Linear, layer).monitor = monitor
        inputs = [self._data(steps, rows, widths[0]) for _ in layers]
        grads = [self._data(steps, rows, widths[isinstance(layer, nn.Linear)]) for layer in layers]
        for step in range(steps):
            outputs = [
                layer(x[step].requires_grad_()) for layer, x in zip(layers, inputs, strict=True)
            ]
            torch.autograd.backward(outputs, [grad[step] for grad in grads])
            if step % 50 == 0:
                self._update(layers, optimizer)
            layers.zero_grad()

    def run_operators(self, monitor: checknn.Monitor) -> None:
        """Every other rule. The audit takes each call as new, so it judges them all."""
        for case in CASES.values():
            if self.dtype in case.dtypes:
                monitor._restart_audit()
                with checknn.checking(monitor=monitor):
                    run_case(case, self.dtype, KINDS[self.kind])

    def _data(self, steps: int, *shape: int) -> torch.Tensor:
        if self.kind in ("constant", "NaN and Inf rows"):  # These are made for one batch at a time.
            return torch.stack([KINDS[self.kind](shape) for _ in range(steps)]).to(self.dtype)
        return KINDS[self.kind]((steps, *shape)).to(self.dtype)

    def _linear(self, inputs: int, outputs: int) -> nn.Linear:
        layer = nn.Linear(inputs, outputs, self.rng.random() < 0.7)
        if self.kind != "ordinary" and self.rng.random() < 0.6:
            weights = self.rng.choice(["all-positive", "constant", "heavy-tailed", "sparse"])
            layer.weight.data = KINDS[weights]((outputs, inputs)) / inputs**0.5
        return layer.to(self.dtype)

    def _optimizer(self, layers: nn.Module) -> torch.optim.Optimizer:
        lr, decay = 10 ** self.rng.uniform(-5, -2), self.rng.choice([0, 0.01])
        if self.rng.random() < 0.5:
            return torch.optim.SGD(
                layers.parameters(), lr, self.rng.choice([0, 0.9]), weight_decay=decay
            )
        kind = torch.optim.Adam if self.rng.random() < 0.5 else torch.optim.AdamW
        eps = 1e-4 if self.dtype == torch.float16 else 1e-8
        return kind(layers.parameters(), lr, eps=eps, weight_decay=decay)

    @staticmethod
    def _update(layers: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """Weights that the data ruins are put back, so that later checks still check something."""
        saved = [parameter.detach().clone() for parameter in layers.parameters()]
        optimizer.step()
        with torch.no_grad():
            for parameter, before in zip(layers.parameters(), saved, strict=True):
                if not parameter.abs().max() < 1e3:
                    parameter.copy_(before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checks", type=int, default=10_000_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    logging.getLogger("checknn").setLevel(logging.ERROR)
    rng = random.Random(args.seed)

    # Ordinary data comes round more often, because its rate of confirmations is a small number.
    kinds = [*KINDS, "ordinary", "ordinary"]
    monitors: dict[tuple[str, torch.dtype], checknn.Monitor] = defaultdict(
        lambda: checknn.Monitor("log")
    )
    turn = 0
    while sum(monitor.stats.checks for monitor in monitors.values()) < args.checks:
        for kind, dtype in itertools.product(kinds, DTYPES):
            Case(dtype, kind, rng).run(monitors[kind, dtype])
            if turn % TURNS_PER_OPERATOR_SWEEP == 0:
                Case(dtype, kind, rng).run_operators(monitors[kind, dtype])
        turn += 1

    names = (str(dtype).removeprefix("torch.") for dtype in DTYPES)
    print(f"| Data | Checks | Alarms | Doubts | Confirmed: {' | '.join(names)} |")
    print("| --- " * (4 + len(DTYPES)) + "|")
    totals: Counter[str] = Counter()
    for kind in KINDS:
        stats = [monitors[kind, dtype].stats for dtype in DTYPES]
        checks, alarms = sum(s.checks for s in stats), sum(s.faults for s in stats)
        shares = " | ".join(f"{s.cleared / s.checks:.3%}" for s in stats)
        print(f"| {kind} | {checks:,} | {alarms} | {sum(s.doubts for s in stats)} | {shares} |")
        totals.update(checks=checks, alarms=alarms)
    print(f"\n{totals['alarms']} alarms in {totals['checks']:,} checks")
    for (kind, dtype), monitor in monitors.items():
        for report in monitor.reports[:2] + monitor.doubts[:2]:
            print(kind, dtype, report)
    raise SystemExit(totals["alarms"] > 0)


if __name__ == "__main__":
    main()

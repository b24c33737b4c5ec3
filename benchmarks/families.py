"""Finds how small a fault can hide in each family of operators, and how soon the audit comes round.

An error strikes one element, and its size is a share of the result's RMS.
"""

import logging
import statistics
import time

import torch
from torch import Tensor

import checknn
import workloads
from operator_cases import CASES, Case, run_case

FAMILIES = (
    "attention",
    "arithmetic",
    "sum",
    "softmax",
    "layer norm",
    "batch norm",
    "average pool",
    "cross-entropy",
    "cat",
    "cumsum",
)
SIZES = [digit * 10.0**power for power in range(0, -8, -1) for digit in (3, 1)]
PLACEMENTS = 12


def _is_noticed(
    case: Case, stage: str, dtype: torch.dtype, size: float, repeats: bool, seed: int
) -> bool:
    changed = []

    def corrupt(result: Tensor) -> None:
        generator = torch.Generator().manual_seed(seed)
        place = tuple(int(torch.randint(n, (), generator=generator)) for n in result.shape)
        before = result[place].clone()
        result[place] += size * result.double().square().mean().sqrt()
        changed.append(not result[place].equal(before))

    operator = case.operators[0 if stage == "forward" else -1]
    with (
        checknn.checking(on_mismatch="log", audit=0.01 if repeats else 0) as monitor,
        checknn.Injection(monitor, stage, corrupt, repeats, operator=operator),
    ):
        run_case(case, dtype)
    return not changed[0] or monitor.stats.faults + monitor.stats.doubts > 0


def smallest(case: Case, stage: str, dtype: torch.dtype, repeats: bool) -> str:
    caught = f"over {SIZES[0]:.1g}"
    for size in SIZES:
        if not all(
            _is_noticed(case, stage, dtype, size, repeats, seed) for seed in range(PLACEMENTS)
        ):
            return caught
        caught = f"{size:.1g}"
    return "any"


def seconds_to_come_round() -> float:
    """An operator after MiniLM starts to go wrong, once everything has had its first audit."""
    model, input = workloads.minilm_and_input()
    monitor = checknn.protect(model)
    with torch.no_grad(), checknn.checking(model):
        model(input)[0].atan()
        start = time.perf_counter()
        with checknn.Injection(monitor, "forward", lambda r: r.add_(0.01), True, operator="atan"):
            while not monitor.doubts:
                model(input)[0].atan()
    return time.perf_counter() - start


def main() -> None:
    logging.getLogger("checknn").setLevel(logging.ERROR)
    print(
        "| Family | float32, one-off | repeating | bfloat16, one-off | repeating |\n"
        + "| --- " * 5
        + "|"
    )
    for name, stage in [*((name, "forward") for name in FAMILIES), ("attention", "backward")]:
        cells = [
            smallest(CASES[name], stage, dtype, repeats)
            for dtype in (torch.float32, torch.bfloat16)
            for repeats in (False, True)
        ]
        print(f"| {name}, {stage} | {' | '.join(cells)} |", flush=True)
    waits = [seconds_to_come_round() for _ in range(3)]
    print(f"\nThe audit took {statistics.median(waits):.0f} s, and at most {max(waits):.0f} s.")


if __name__ == "__main__":
    main()

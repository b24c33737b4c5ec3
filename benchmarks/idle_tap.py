"""Prints pairs of times for an unprotected MiniLM: in a process without the tap, and with it."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import torch
from torch import Tensor, nn

import checknn
import workloads
from timing import interleave


@cache
def _model(tapped: bool) -> tuple[nn.Module, Tensor]:
    torch.set_num_threads(2)
    torch.set_grad_enabled(False)
    if tapped:
        checknn.protect(nn.Linear(1, 1))
    return workloads.minilm_and_input()


def _run(tapped: bool) -> None:
    model, input = _model(tapped)
    model(input)
    time.sleep(0.002)  # Its idle threads stop spinning before the other process starts.


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as plain, ProcessPoolExecutor(1, spawn) as tapped:
        times = interleave(
            lambda: plain.submit(_run, False).result(),
            lambda: tapped.submit(_run, True).result(),
            budget=0,
            fewest=50,
        )
    for pair in zip(*times, strict=True):
        print(*pair)


if __name__ == "__main__":
    main()

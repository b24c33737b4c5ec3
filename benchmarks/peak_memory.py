"""Prints the peak resident memory of a training step in KiB: plain, and at each level.

Linux only. overhead.py runs it with an allocator that returns freed memory at once.
"""

import ctypes
import gc
import re
import sys
from pathlib import Path
from typing import Literal

import checknn
import workloads


def _status(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def peak(work: str, level: Literal["operators", "layers"] | None) -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = _status("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    step = workloads.LlamaTrainer() if work == "llama" else workloads.Trainer(workloads.SGD)
    if level is not None:
        checknn.protect(step.model, step.optimizer, level=level)
    for _ in range(2):
        step()
    return _status("VmHWM") - before


if __name__ == "__main__":
    peak("sgd", "operators")  # Pages in the code, and BLAS's buffers.
    print(peak(sys.argv[1], None), peak(sys.argv[1], "operators"), peak(sys.argv[1], "layers"))

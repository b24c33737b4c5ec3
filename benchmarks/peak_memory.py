"""Prints the peak resident memory of the plain and the checked training step, in KiB. Linux only.

overhead.py runs it with an allocator that returns freed memory at once.
"""

import ctypes
import gc
import re
from pathlib import Path

import checknn
import workloads


def _status(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def peak(protect: bool) -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = _status("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    step = workloads.Trainer(workloads.SGD)
    if protect:
        checknn.protect(step.model, step.optimizer)
    for _ in range(3):
        step()
    return _status("VmHWM") - before


if __name__ == "__main__":
    peak(True)  # Pages in the code, and BLAS's buffers.
    print(peak(False), peak(True))

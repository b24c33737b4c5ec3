"""Compiles Triton's kernels for three GPUs, with none at hand, and times the host's part.

The launches of the kernels' self-test and of some training steps are recorded in the interpreter.
A process for each GPU then makes them again, with all but the driver's last call.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import types
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

import checknn
import fused
from checknn._triton import loading

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
Launch = tuple[Any, ...]


def blank_like(tensor: torch.Tensor) -> torch.Tensor:
    """With the same type, strides and alignment, which are all that the compiler is told."""
    memory = tensor.new_zeros(tensor.untyped_storage().nbytes() // tensor.element_size())
    return memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def record() -> list[Launch]:
    launches: list[Launch] = []

    def interpret(*launch: Any) -> None:
        launches.append(tree_map_only(torch.Tensor, blank_like, launch))
        fused.interpret(*launch)

    cpu = torch.device("cpu")
    checknn._C.select_kernels("portable")
    with fused.kernels(interpret, least_bytes=0):
        assert checknn._C.describe_screens(cpu) == "Triton"
        model = torch.nn.TransformerEncoderLayer(64, 4, 128, activation="gelu").bfloat16()
        optimizer = torch.optim.AdamW(model.parameters())
        checknn.protect(model, optimizer, audit=0)
        model(torch.randn(16, 4, 64).bfloat16()).sum().backward()
        optimizer.step()
        checknn.synchronize()
    return launches


def compile_for(target: str, launches: list[Launch]) -> str:
    import triton  # noqa: PLC0415  # Only this process has it without its interpreter.
    from triton.backends.compiler import GPUTarget  # noqa: PLC0415

    gpu = GPUTarget(*TARGETS[target])
    driver = types.SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _device: 0,
        get_current_target=lambda: gpu,
    )
    triton.runtime.driver.set_active(driver)
    compiled: dict[int, Any] = {}

    def stop_before_the_driver(kernel: Any, grid: Any) -> Any:
        def run(*arguments: Any, **options: Any) -> None:
            binary = kernel.run(*arguments, grid=grid, warmup=True, **options)
            compiled[id(binary)] = binary

        return run

    triton.JITFunction.__getitem__ = stop_before_the_driver

    def seconds_of(launch: Launch) -> float:
        start = time.perf_counter()
        loading.launch(*launch)
        return time.perf_counter() - start

    compiling = sum(map(seconds_of, launches))
    host = statistics.mean(min(seconds_of(each) for _ in range(5)) for each in launches)
    assert all(
        binary.asm["hsaco" if gpu.backend == "hip" else "cubin"] for binary in compiled.values()
    )
    kernels = {binary.name for binary in compiled.values()}
    return (
        f"| {target} | {len(kernels)} | {len(compiled)} | {compiling / len(compiled):.1f} s "
        f"| {host * 1e6:.0f} µs |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=TARGETS, help=argparse.SUPPRESS)
    parser.add_argument("--launches", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.target:
        print(compile_for(args.target, torch.load(args.launches)))
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "launches.pt")
        torch.save(record(), path)
        environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": folder}
        print("| GPU | Kernels | Variants | To compile one | Host's time for a launch |")
        print("| --- " * 5 + "|", flush=True)
        for target in TARGETS:
            command = [sys.executable, __file__, "--target", target, "--launches", str(path)]
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()

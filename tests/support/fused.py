"""Runs the Triton kernels without a GPU."""

import contextlib
import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import checknn
from checknn._triton import loading

PREFIX = "triton::"
_interpreter = threading.Lock()


def on_host(arguments: Any) -> Any:
    """Gives the CPU's views of the same memory, as Triton's launcher takes its addresses."""

    def view(tensor: torch.Tensor) -> Any:
        return tensor if tensor.is_cpu else torch.ops.simulated.on_host(tensor)

    return tree_map_only(torch.Tensor, view, arguments)


def programs_of(kernel: str, arguments: Any) -> int:
    """A product's kernels have one for every few rows. The others have plenty."""
    from checknn._triton import launches  # noqa: PLC0415  # It imports Triton.

    if kernel not in ("encode_rows", "screen_product"):
        return 0
    widths = [each.size(2) for each in arguments[: 1 if kernel == "encode_rows" else 2]]
    batches, rows, _ = arguments[0].shape
    return int(batches * math.ceil(rows / launches._rows_for(*widths)))


def log(kernel: str, arguments: Any) -> None:
    """Tells the simulated device of a launch that reads or writes each of its tensors once."""
    tensors = [each for each in tree_leaves(arguments) if isinstance(each, torch.Tensor)]
    touched = {
        (t.untyped_storage()._cdata, t.storage_offset()): t.element_size()
        * math.prod(size for size, stride in zip(t.shape, t.stride(), strict=True) if stride)
        for t in tensors
    }
    if not tensors[0].is_cpu:
        torch.ops.simulated.log_launch(
            PREFIX + kernel, sum(touched.values()), programs_of(kernel, arguments)
        )


@functools.cache
def _start_interpreter() -> set[str]:
    """Two thirds of its time would go on work that changes no result: it patches the language again
    at each call of a helper, and looks for overflows that only a debugging build reports."""
    assert os.environ.get("TRITON_INTERPRET") == "1", "Use `make test-triton`, which sets that"
    from triton.runtime import interpreter  # noqa: PLC0415  # It is optional.

    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    call = interpreter.InterpretedFunction.__call__
    patched: set[str] = set()

    def call_helper(helper: Any, *arguments: Any, **keywords: Any) -> Any:
        if helper.fn.__module__ not in patched:
            patched.add(helper.fn.__module__)
            return call(helper, *arguments, **keywords)
        return helper.rewrite()(*arguments, **keywords)

    interpreter.InterpretedFunction.__call__ = call_helper
    return patched


def interpret(kernel: str, *arguments: Any) -> None:
    log(kernel, arguments)
    with _interpreter, numpy.errstate(all="ignore"):
        _start_interpreter().clear()
        loading.launch(kernel, *on_host(arguments))


def launcher_for(device: torch.device) -> Callable[..., None]:
    return loading.launch if device.type == "cuda" else interpret


def only_log(kernel: str, *arguments: Any) -> None:
    """For pricing work that is too large for the interpreter. Every screen passes."""
    log(kernel, arguments)
    arguments = on_host(arguments)
    if kernel == "screen_product":
        arguments[6].zero_()
        arguments[7].zero_()
    elif kernel == "compare_blocks":
        arguments[5].zero_()
    elif kernel == "encode_blocks":  # ATen's operators will verify these sums.
        for vectors, sums in zip(arguments[:2], arguments[7], strict=True):
            first = arguments[2] // 256
            for vector in vectors:
                words = vector.view(torch.int32)[: vector.nbytes // 1024 * 256].view(-1, 256)
                sums[first : first + len(words)] = words.sum(1, dtype=torch.int32)
                first += len(vector) // 256


@contextlib.contextmanager
def kernels(launch: Callable[..., None], least_bytes: int | None = None) -> Iterator[None]:
    """Gives every device these kernels, for calls with more than so many bytes."""
    checknn._C.set_kernel_finder(lambda _device: launch)
    before = checknn._C.set_least_fused_bytes(0)
    checknn._C.set_least_fused_bytes(before if least_bytes is None else least_bytes)
    try:
        yield
    finally:
        checknn._C.set_least_fused_bytes(before)
        checknn._C.set_kernel_finder(loading.find)

"""Runs the call in a file of evidence again."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .. import _C
from .._C import Report
from .._models.checking import checking

_FORMAT = 1
_LARGEST_HEADER = 16 << 20
_LARGEST_FILE = 16 << 30
_GRADIENTS = {
    "input gradient": 0,
    "second input gradient": 1,
    "weight gradient": 1,
    "bias gradient": 2,
}
_RUNS = 3


class UnusableEvidence(ValueError):
    """The file cannot be replayed. The message says why."""


@dataclasses.dataclass(frozen=True)
class Replay:
    report: dict[str, Any]
    """Of the original fault."""
    machine: dict[str, Any]
    """Where that happened."""
    findings: list[Report]
    """The faults and doubts that were found here."""
    is_same: bool
    """Whether the result here has the very bits of the wrong one."""

    @property
    def is_wrong(self) -> bool:
        return self.is_same or bool(self.findings)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    size = path.stat().st_size if path.is_file() or not path.exists() else 0
    if size > _LARGEST_FILE:
        raise UnusableEvidence(f"it has {size:,} bytes, which is too large for evidence")
    with path.open("rb") as file:
        start = file.read(9) if size else b""
    header = int.from_bytes(start[:8], "little")
    if len(start) == 9 and start[8:] != b"{":
        raise UnusableEvidence("it is not in the safetensors format, so it is not evidence")
    if header > _LARGEST_HEADER:
        raise UnusableEvidence("its header is too large for evidence")
    try:
        with safetensors.safe_open(path, "pt") as opened:
            metadata = opened.metadata() or {}
            if not metadata.get("checknn_evidence", "").isdecimal():
                raise UnusableEvidence("it holds tensors, but is not checknn's evidence")
            if int(metadata["checknn_evidence"]) > _FORMAT:
                raise UnusableEvidence("a later release wrote it. Upgrade checknn")
            tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise UnusableEvidence(f"it is truncated or damaged ({error}). Copy it again") from error
    return {key: json.loads(metadata[key]) for key in ("report", "machine", "call")}, tensors


def _with_strides(values: Tensor, strides: list[int], device: torch.device) -> Tensor:
    """A kernel's bug may depend on them. A thin slice of a vast tensor is made dense."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(values.shape, strides, strict=True))
    if values.numel() == 0 or span > max(16 * values.numel(), 1 << 28):
        return values.to(device, copy=True)
    places = torch.arange(span).as_strided(values.shape, strides)
    memory = values.new_zeros(span).index_put_((places,), values).to(device)
    return memory.as_strided(values.shape, strides)


def _argument(given: Any, tensors: dict[str, Tensor], device: torch.device) -> Any:
    if isinstance(given, list):
        return [_argument(item, tensors, device) for item in given]
    if not isinstance(given, dict):
        return given
    if "tensor" in given:
        stays = given["device"] == "cpu" and not given["strides"]
        return _with_strides(
            tensors[given["tensor"]], given["strides"], torch.device("cpu") if stays else device
        )
    return float(given["float"]) if "float" in given else device


def _run(call: dict[str, Any], arguments: list[Any]) -> list[Any]:
    """Gives all that the call wrote."""
    if "layer" in call:
        if call["result"] == "output":
            return [_C.plain_forward(call["layer"], call["settings"], *arguments)]
        wanted = [i == _GRADIENTS[call["result"]] for i in range(3)]
        grad, saved, weight = arguments
        return _C.plain_backward(call["layer"], call["settings"], grad, saved, weight, wanted)
    namespace, _, name = call["operator"].partition("::")
    operator = getattr(getattr(torch.ops.aten, name), call["overload"] or "default")
    if (
        namespace != "aten"
        or not torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), "BackendSelect")
        or name == "from_file"
    ):
        raise UnusableEvidence(f"{call['operator']!r} is not an operator that checknn checks")
    named = list(zip(operator._schema.arguments, arguments, strict=True))
    keywords = {argument.name: value for argument, value in named if argument.kwarg_only}
    output = operator(*arguments[: len(arguments) - len(keywords)], **keywords)
    return tree_leaves([output, [value for argument, value in named if argument.is_write]])


def _bytes_of(tensor: Tensor) -> Tensor:
    return tensor.cpu().contiguous().view(-1).view(torch.uint8)


def _replay(path: Path, device: torch.device) -> Replay:
    metadata, tensors = _read(path)
    call, report = metadata["call"], metadata["report"]
    if call is None:
        raise UnusableEvidence(
            "it holds no call to run again: the fault was in memory or in a step, its operands "
            "were packed or sparse, or the folder was full. Run `checknn selftest` on that machine"
        )
    wrong, findings, is_same = tensors["wrong result"], [], False
    for _ in range(_RUNS):
        arguments = _argument(call["arguments"], tensors, device)
        monitor = _C.Monitor("log")
        monitor._mute()
        with checking(monitor=monitor), torch.no_grad():
            results = _run(call, arguments)
        findings += monitor.reports + monitor.doubts
        alike = [
            r
            for r in results
            if isinstance(r, Tensor) and (r.shape, r.dtype) == (wrong.shape, wrong.dtype)
        ]
        is_same = is_same or any(_bytes_of(result).equal(_bytes_of(wrong)) for result in alike)
    # A fault in the check's own second run leaves a result that was right.
    return Replay(
        report, metadata["machine"], findings, is_same and "is intact" not in report["message"]
    )


def replay(path: Path, device: torch.device) -> Replay:
    try:
        return _replay(path, device)
    except UnusableEvidence:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise UnusableEvidence(
            f"its call is damaged, or this PyTorch cannot run it ({cause})"
        ) from error

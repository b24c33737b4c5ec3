"""Are these the weights that I shipped, and has every rank the same?"""

import os
import socket
from collections import Counter
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .. import _C
from .._C import Report
from .._layers import packed
from .._layers.parameters import own_pieces, require_module

_Path = str | os.PathLike[str]


def as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checknn: {name} must be a path, but got {type(path).__name__}")
    return Path(path)


class Manifest:
    """Exact checksums of a model's tensors. It guards against accidents, not against tampering."""

    def __init__(self, native: _C.Manifest) -> None:
        self._native = native

    def save(self, path: _Path) -> None:
        """Writes it as JSON, whole or not at all."""
        self._native.save(as_path("path", path))


def _take(model: nn.Module, *, buffers: bool = True) -> _C.Manifest:
    require_module(model)
    while isinstance(model, DistributedDataParallel | nn.DataParallel):
        model = model.module
    tensors = []
    for prefix, module in model.named_modules(remove_duplicate=False):
        path = [part for part in prefix.split(".") if part not in ("", "_orig_mod")]
        named = [(name, t) for name, t, is_buffer in own_pieces(module) if buffers or not is_buffer]
        named += packed.tensors_of(module, kept=False)
        tensors += [(".".join([*path, name]), tensor) for name, tensor in named]
    return _C.Manifest(tensors)


def manifest(model: nn.Module) -> Manifest:
    """Takes exact checksums of every parameter and buffer, whatever its device or layout."""
    return Manifest(_take(model))


def verify(model: nn.Module, path: _Path | Manifest) -> list[Report]:
    """Compares a model with a manifest, and gives a report for each tensor that differs."""
    expected = (
        path._native if isinstance(path, Manifest) else _C.Manifest.load(as_path("path", path))
    )
    return expected.differences(_take(model))


def compare_replicas(
    model: nn.Module, group: dist.ProcessGroup | None = None, *, buffers: bool = False
) -> list[Report]:
    """Names each rank and tensor that has drifted from the majority. Every rank must call it.

    Args:
        model: This rank's replica.
        group: The ranks that hold replicas. By default, all.
        buffers: Whether to compare those too. Under DDP, running statistics differ by design.

    Returns:
        The same reports on every rank.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("checknn: compare_replicas needs torch.distributed.init_process_group")
    text = _take(model, buffers=buffers).dump()
    if '(shard)"' in text:
        raise ValueError("checknn: the ranks hold shards of this model, and not replicas")
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, (dist.get_rank(), socket.gethostname(), text), group)
    manifests = {text: _C.Manifest.parse(text, "of a rank") for _, _, text in gathered}

    # For each tensor, the ranks that each rank disagrees with.
    rivals: dict[tuple[str, str], Counter[int]] = {}
    holders = Counter(text for _, _, text in gathered)
    found = {}
    for rank, host, own in gathered:
        for other, count in holders.items():
            for report in manifests[other].differences(manifests[own]) if other != own else ():
                rivals.setdefault((report.layer, report.tensor), Counter())[rank] += count
                found[report.layer, report.tensor, rank] = report.to_dict() | {
                    "rank": rank,
                    "host": host,
                }
    reports = []
    for (layer, tensor, rank), fields in found.items():
        counts = rivals[layer, tensor]
        fewest = min(counts.values())
        has_majority = 2 * fewest < len(gathered)
        if counts[rank] > fewest or not has_majority:
            doubt = (
                "most others'"
                if has_majority
                else "another's, and there is no majority to say which is right"
            )
            name = f"{layer}.{tensor}".encode("unicode_escape").decode()
            fields["message"] = f"checknn: fault on rank {rank}: its {name} differs from {doubt}."
            reports.append(Report._from_dict(fields))
    return reports

"""Damages the files that checknn reads, and looks for a crash or a wrong verdict."""

import argparse
import contextlib
import dataclasses
import io
import random
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn

import checknn
from checknn._commands.main import main as command

_TOKENS = [
    b"null",
    b"[]",
    b"{}",
    b"-1",
    b"1e999",
    b"9" * 20,
    b"4294967296",
    b'""',
    b'"\\ud800"',
    b"\xff",
    b"[" * 99,
]


@dataclasses.dataclass
class Subject:
    """A sound file, the command that reads it, and the exit codes that damage may lead to."""

    path: Path
    words: list[object]
    codes: tuple[int, ...]


def _damaged(data: bytes, draw: random.Random) -> bytes:
    at = draw.randrange(min(len(data), draw.choice([1500, len(data)])))
    kind = draw.randrange(5)
    if kind == 0:
        return data[:at]
    if kind == 1:
        return data[:at] + draw.randbytes(draw.randrange(9)) + data[at + draw.randrange(9) :]
    if kind == 2 and (value := re.compile(rb'\d+|"\w*"').search(data, at)):
        changed = data[: value.start()] + draw.choice(_TOKENS) + data[value.end() :]
        if data[8:9] != b"{":
            return changed
        length = int.from_bytes(data[:8], "little") + len(changed) - len(data)  # Of the header.
        return length.to_bytes(8, "little") + changed[8:]
    return data[:at] + bytes([data[at] ^ 1 << draw.randrange(8)]) + data[at + 1 :]


def _checkpoint(folder: Path, save: Callable[[nn.Module, str], object]) -> tuple[Path, Path]:
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    save(model, str(folder / "weights"))
    checknn.manifest(model).save(folder / "manifest.json")
    return folder / "weights", folder / "manifest.json"


def _manifest(folder: Path) -> Subject:
    weights, manifest = _checkpoint(folder, safetensors.torch.save_model)
    return Subject(manifest, ["verify", weights, manifest], (0, 1, 2))


def _safetensors(folder: Path) -> Subject:
    weights, manifest = _checkpoint(folder, safetensors.torch.save_model)
    return Subject(weights, ["verify", weights, manifest], (0, 1, 2))


def _torch_save(folder: Path) -> Subject:
    weights, manifest = _checkpoint(
        folder, lambda model, path: torch.save(model.state_dict(), path)
    )
    return Subject(weights, ["verify", weights, manifest], (0, 1, 2))


def _evidence(folder: Path) -> Subject:
    input = torch.randn(1, 2, 8, 8, requires_grad=True)
    with (
        checknn.checking(on_mismatch="log", evidence=folder) as monitor,
        checknn.inject(
            monitor, "backward", 0, add=1.0, operator="max_pool2d_with_indices_backward"
        ),
    ):
        monitor._mute()
        F.max_pool2d(input, 2).sum().backward()
    path = Path(monitor.reports[0].evidence)
    return Subject(path, ["replay", path], (0, 2))  # This machine is healthy.


READERS = {
    "manifest": _manifest,
    "safetensors": _safetensors,
    "torch.save": _torch_save,
    "evidence": _evidence,
}


def _exit_code(subject: Subject) -> int | str:
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return command([*map(str, subject.words), "--json"])
    except Exception as error:
        return repr(error)


def misreadings(reader: str, trials: int, seed: int, folder: Path) -> list[str]:
    torch.manual_seed(seed)
    subject, draw = READERS[reader](folder), random.Random(seed)
    sound = subject.path.read_bytes()
    found = [] if _exit_code(subject) == 0 else ["the sound file is not accepted"]
    for trial in range(trials):
        subject.path.write_bytes(_damaged(sound, draw))
        if (code := _exit_code(subject)) not in subject.codes:
            found.append(f"trial {trial}: {code}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000, help="for each kind of file")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    failures = 0
    for reader in READERS:
        with tempfile.TemporaryDirectory() as folder:
            found = misreadings(reader, args.trials, args.seed, Path(folder))
        print(
            f"{reader}: {len(found)} of {args.trials:,} damaged files were misread",
            *found[:10],
            sep="\n  ",
            flush=True,
        )
        failures += len(found)
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()

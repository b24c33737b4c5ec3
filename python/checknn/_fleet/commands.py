"""The commands. Each exits 0 if this machine is healthy, 1 on a fault, 2 on bad input."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from .. import _C
from .._table import format_table, printable
from .replay import UnusableEvidence, replay

_HEALTHY, _FAULTY, _BAD_INPUT = 0, 1, 2
_JSON_FORMAT = 1


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number of 0 or more, but got {text!r}")
    return seconds


def _device(text: str) -> torch.device:
    try:
        device = torch.device(text)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(
            f"PyTorch cannot compute on {text!r} here. Try cpu."
        ) from error
    return device


def _selftest(args: argparse.Namespace) -> int:
    bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=100, desc="self-test", bar_format=bar_format) as bar:
        result = _C.selftest(
            args.seconds, args.device, lambda done: bar.update(int(100 * done) - bar.n)
        )
    machine, cores = json.loads(_C.describe_machine()), result["cores"]
    if args.json:
        for core in cores:
            core["reports"] = [report.to_dict() for report in core["reports"]]
        print(
            json.dumps(
                {"format": _JSON_FORMAT, "device": str(args.device), "machine": machine, **result}
            )
        )
        return _HEALTHY if result["healthy"] else _FAULTY

    fired = len(result["detectors"]) - len(result["blind"])
    print(
        f"{printable(machine['host'])}: {machine['processor']}, "
        f"torch {machine['torch']}, {args.device}"
    )
    print(f"{fired} of {len(result['detectors'])} detectors fired on an injected fault.")
    print(
        format_table(
            [("core", "checks", "faults"), *((c["core"], c["checks"], c["faults"]) for c in cores)]
        )
    )
    failing = [core for core in cores if core["faults"]]
    for core in failing:
        print(f"Core {core['core']} FAILED. {core['reports'][0]}")
    if result["blind"]:
        print(f"FAILED to notice a fault in: {', '.join(result['blind'])}. Build checknn again.")
    if len(failing) == len(cores) > 1:
        print("Every core fails, so suspect a kernel or the memory rather than one core.")
    if result["healthy"]:
        print("This machine is healthy.")
    return _HEALTHY if result["healthy"] else _FAULTY


def _replay(args: argparse.Namespace) -> int:
    try:
        found = replay(args.file, args.device)
    except (UnusableEvidence, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        print(printable(f"checknn: cannot replay {args.file}: {cause}."), file=sys.stderr)
        return _BAD_INPUT
    if args.json:
        here = {
            "wrong": found.is_wrong,
            "same_bits": found.is_same,
            "reports": [r.to_dict() for r in found.findings],
        }
        print(
            json.dumps(
                {"format": _JSON_FORMAT, "report": found.report, "machine": found.machine, **here}
            )
        )
        return _FAULTY if found.is_wrong else _HEALTHY

    print(
        printable(
            f"Recorded on {', '.join(f'{key} {value}' for key, value in found.machine.items())}:"
        )
    )
    print(printable(str(found.report["message"])))
    if not found.is_wrong:
        print(
            "\nThe result is right on this machine. Suspect the one that recorded it, or a one-off."
        )
        return _HEALTHY
    print(
        "\nThe result is WRONG on this machine"
        + (", in the very same way." if found.is_same else ".")
    )
    print(
        *found.findings[:1], "If it is so on other machines too, the kernel is at fault.", sep="\n"
    )
    return _FAULTY


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("checknn", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    selftest = commands.add_parser("selftest", help="run checked work on each core in turn")
    selftest.add_argument("--seconds", type=_seconds, default=10.0, help="in all (default: 10)")
    selftest.set_defaults(run=_selftest)
    again = commands.add_parser("replay", help="run the call in a file of evidence on this machine")
    again.add_argument("file", type=Path)
    again.set_defaults(run=_replay)
    for command in (selftest, again):
        command.add_argument("--device", type=_device, default="cpu", help="default: cpu")
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    args = parser.parse_args(argv)
    code: int = args.run(args)
    return code

"""Checks programs, machines and checkpoints. Exits 0 if sound, 1 on a fault, 2 on bad input."""

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from . import checkpoints, replay, run, selftest
from .shared import INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("checknn", description=__doc__)
    parser.add_argument("--version", action="version", version=f"checknn {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, about, add_arguments, action in (
        ("run", run.__doc__, run.add_arguments, run.run),
        ("selftest", selftest.__doc__, selftest.add_arguments, selftest.run),
        ("replay", replay.__doc__, replay.add_arguments, replay.run),
        (
            "manifest",
            checkpoints.write_manifest.__doc__,
            checkpoints.add_manifest_arguments,
            checkpoints.write_manifest,
        ),
        (
            "verify",
            checkpoints.verify.__doc__,
            checkpoints.add_verify_arguments,
            checkpoints.verify,
        ),
    ):
        command = commands.add_parser(name, help=about, description=about)
        add_arguments(command)
        command.set_defaults(action=action)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words, program = list(sys.argv[1:] if argv is None else argv), list[str]()
    if words[:1] == ["run"]:
        words[1:], program = run.split_off_program(words[1:])
    args = _parser().parse_args(words, argparse.Namespace(program=program))
    try:
        code: int = args.action(args)
    except KeyboardInterrupt:
        return INTERRUPTED
    return code

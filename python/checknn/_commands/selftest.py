"""Run checked work on each core in turn."""

import argparse
import json
from typing import Any

from tqdm import tqdm

from .. import _C
from .._fleet.device_trials import Trial, describe_device, run_trials
from .._table import format_table, printable
from .shared import FAULTY, HEALTHY, INTERRUPTED, add_device, add_json, number, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=number(float, 0), default=10.0, help="in all (default: 10)"
    )
    add_device(parser)
    add_json(parser)


def _describe_trials(trials: list[Trial], properties: dict[str, Any], screens: str) -> None:
    print(printable(", ".join(f"{key}: {value}" for key, value in properties.items() if value)))
    print(f"Screens for large tensors: {printable(screens)}.")
    bits = {True: "same", False: "DIFFER", None: "vary anyway"}
    rows = [
        (
            each.name,
            each.checks,
            len(each.reports),
            len(each.doubts),
            bits[each.same_bits],
            each.time_ratio,
        )
        for each in trials
        if each.time_ratio is not None
    ]
    print(format_table([("training", "checks", "faults", "doubts", "bits", "time"), *rows]))
    for each in trials:
        for label, text in (("FAILED", each.error), ("PyTorch cannot run it", each.unsupported)):
            if text:
                print(printable(f"{each.name}: {label}: {text}"))
        for note in (*each.reports, *each.doubts):
            print(f"{each.name}: {note}")
    for label in ("unchecked", "unaudited"):
        if names := sorted({name for each in trials for name in getattr(each, label)}):
            print(f"Partly or wholly {label}: {', '.join(names)}.")
    if any(each.has_failed or each.doubts for each in trials):
        print(
            "On a device, these may be checknn's own errors. Please report them, with this output."
        )


def _describe(
    result: dict[str, Any], trials: list[Trial], machine: dict[str, Any], device: str
) -> None:
    print(
        f"{printable(machine['host'])}: {machine['processor']}, torch {machine['torch']}, {device}"
    )
    fired = len(result["detectors"]) - len(result["blind"])
    print(f"{fired} of {len(result['detectors'])} detectors fired on an injected fault.")
    cores, together = result["cores"], result["all_threads"]
    rows = [*cores, together | {"core": "all"}] if len(cores) > 1 else cores
    print(
        format_table(
            [("core", "checks", "faults"), *((r["core"], r["checks"], r["faults"]) for r in rows)]
        )
    )
    failing = [core for core in cores if core["faults"]]
    for core in failing:
        print(f"Core {core['core']} FAILED. {core['reports'][0]}")
    if together["faults"] and not failing:
        print(
            f"Work on all cores at once FAILED, though each passed alone. {together['reports'][0]}"
        )
    if result["blind"]:
        print(f"FAILED to notice a fault in: {', '.join(result['blind'])}. Build checknn again.")
    if len(failing) == len(cores) > 1 and all(
        "seeded" not in str(core["reports"][0]) for core in cores
    ):
        print("Every core fails, so suspect a kernel or the memory rather than one core.")
    if trials:
        _describe_trials(trials, result["properties"], result["screens"])
    if not result["complete"]:
        print("The test was interrupted, so this result is partial.")
    if result["healthy"]:
        print("This machine is healthy.")


def run(args: argparse.Namespace) -> int:
    bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=100, desc="self-test", bar_format=bar_format, disable=None) as bar:
        result = _C.selftest(
            args.seconds, args.device, lambda done: bar.update(int(100 * done) - bar.n)
        )
    machine = json.loads(_C.describe_machine())
    trials: list[Trial] = []
    if args.device.type != "cpu" and result["complete"]:
        result["screens"] = "unknown"
        try:
            result["screens"] = _C.describe_screens(args.device)
            trials.extend(run_trials(args.device, has_triton=result["screens"] == "Triton"))
            result["screens"] = _C.describe_screens(args.device)  # They may have failed since.
        except KeyboardInterrupt:
            result["complete"] = False
        result |= {"properties": describe_device(args.device), "trials": list(map(vars, trials))}
    cores = (*result["cores"], result["all_threads"])
    has_failed = (
        result["blind"]
        or any(each["faults"] for each in cores)
        or any(each.has_failed for each in trials)
    )
    result["healthy"] = result["complete"] and not has_failed
    if args.json:
        print_json({"device": str(args.device), "machine": machine, **result})
    else:
        _describe(result, trials, machine, str(args.device))
    return FAULTY if has_failed else (HEALTHY if result["complete"] else INTERRUPTED)

"""Prints the time of checked work as a ratio to unchecked work, and plots it."""

import argparse
import dataclasses
import functools
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure

import checknn
import fashion_mnist as fashion
import workloads
from timing import Ratio, interleave

HERE = Path(__file__).parent
SHAPES = [(1, 4096, 4096), (32, 1024, 1024), (256, 1024, 1024), (512, 768, 3072), (256, 4096, 4096)]
AVX2_ONLY = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
OPTIMIZERS = {"SGD with momentum": (workloads.SGD, 1.12), "AdamW": (workloads.ADAMW, 1.15)}
ALTERNATIVES = ("twice", "row checksum")


@dataclasses.dataclass
class Result:
    plain: str
    ratios: dict[str, Ratio]


@dataclasses.dataclass
class Row:
    name: str
    target: float | None
    measure: Callable[[float], Result]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def result_of(plain: list[float], checked: list[float]) -> Result:
    return Result(duration(statistics.median(plain)), {"checknn": Ratio.of(checked, plain)})


def timed(
    make: Callable[..., workloads.Contenders], *args: object, threads: int = 2
) -> Callable[[float], Result]:
    def measure(budget: float) -> Result:
        torch.set_num_threads(threads)
        torch.set_grad_enabled(True)
        contenders = make(*args)
        result = result_of(*interleave(contenders["plain"], contenders["checknn"], budget))
        for name in contenders.keys() & ALTERNATIVES:
            plain, other = interleave(contenders["plain"], contenders[name], budget / 5, fewest=4)
            result.ratios[name] = Ratio.of(other, plain)
        return result

    return measure


def run(command: list[str], environment: dict[str, str] | None = None) -> list[float]:
    output = subprocess.check_output(command, env=os.environ | (environment or {}), text=True)
    return [float(word) for word in output.split()]


def from_program(
    command: list[str], environment: dict[str, str] | None = None
) -> Callable[[float], Result]:
    def measure(_budget: float) -> Result:
        times = run(command, environment)
        return result_of(times[::2], times[1::2])

    return measure


def peak_memory(_budget: float) -> Result:
    environment = {"MALLOC_MMAP_THRESHOLD_": "16384", "MALLOC_TRIM_THRESHOLD_": "0"}
    plain, checked = run([sys.executable, str(HERE / "peak_memory.py")], environment)
    return Result(f"{plain / 1024:.0f} MiB", {"checknn": Ratio(*[checked / plain] * 3)})


def rows() -> Iterator[Row]:
    cpp = str(HERE.parent / "build/dev/benchmarks/overhead")
    names = {shape: "×".join(map(str, shape)) for shape in SHAPES}
    for shape, name in names.items():
        yield Row(f"Linear {name}", 1.05, timed(workloads.linear, *shape))
    for shape, name in names.items():
        yield Row(f"bfloat16 {name}", 1.08, timed(workloads.linear, *shape, torch.bfloat16))
    for shape, name in names.items():
        command = [sys.executable, __file__, "--pairs", *map(str, shape)]
        yield Row(f"AVX2 forced {name}", 1.08, from_program(command, AVX2_ONLY))
    yield Row("Tiny 1×64×64, Python", 1.3, timed(workloads.linear, 1, 64, 64))
    yield Row("Tiny 1×64×64, C++", 1.3, from_program([cpp, "tiny"]))
    yield Row("Tanh 256×1024", 1.8, timed(workloads.tanh))
    for name, (optimizer, target) in OPTIMIZERS.items():
        yield Row(f"Training step, {name}", target, timed(workloads.replicated_training, optimizer))
    yield Row("Demo epoch, Python", 1.25, timed(workloads.demo_epoch))
    yield Row("Demo epoch, C++", 1.25, from_program([cpp, "epoch", str(fashion.default_folder())]))
    yield Row("all-MiniLM-L6-v2, 32×128 tokens", 1.10, timed(workloads.minilm))
    yield Row("ResNet-18, batch 8", 1.12, timed(workloads.resnet18))
    yield Row("scrub against sum(), 1024×1024", 1.5, timed(workloads.scrub, 1024))
    yield Row("scrub against sum(), 4096×4096", 1.5, timed(workloads.scrub, 4096))
    yield Row("Peak memory of the SGD step", 1.10, peak_memory)
    yield Row("Scaling: Linear 2560×1024×1024", None, timed(workloads.linear, 2560, 1024, 1024))
    yield Row("Scaling: Linear 256×10240×10240", None, timed(workloads.linear, 256, 10240, 10240))
    yield Row("Scaling: SGD step, batch 2560", None, timed(workloads.training, workloads.SGD, 2560))
    wide = timed(workloads.training, workloads.SGD, 256, 10240, 1)
    yield Row("Scaling: SGD step, one layer 10240 wide", None, wide)
    one_thread = functools.partial(timed, threads=1)
    yield Row(
        "One thread: Linear 256×1024×1024", None, one_thread(workloads.linear, 256, 1024, 1024)
    )
    yield Row("One thread: Tanh 256×1024", None, one_thread(workloads.tanh))
    yield Row("One thread: SGD step", None, one_thread(workloads.training, workloads.SGD))
    unverified = timed(workloads.training_without_the_update, workloads.SGD)
    yield Row("Without the update check: SGD step", None, unverified)


def plot(results: list[tuple[Row, Result]], path: Path) -> None:
    shown = [(row, result) for row, result in results if row.target and "AVX2" not in row.name]
    figure = Figure(figsize=(8, 1 + 0.27 * len(shown)), layout="constrained")
    axes = figure.subplots()
    places = range(len(shown))
    ours = [result.ratios["checknn"] for _, result in shown]
    spread = [[r.median - r.low for r in ours], [r.high - r.median for r in ours]]
    axes.barh(
        places, [r.median - 1 for r in ours], left=1, xerr=spread, color="#0072b2", label="checknn"
    )
    axes.scatter(
        [row.target or 0 for row, _ in shown],
        places,
        marker="|",
        s=150,
        color="#d55e00",
        label="target",
        zorder=3,
    )
    for name, marker in zip(ALTERNATIVES, "xo", strict=True):
        points = [(r.ratios[name].median, i) for i, (_, r) in enumerate(shown) if name in r.ratios]
        axes.scatter(
            [x for x, _ in points],
            [y for _, y in points],
            s=18,
            marker=marker,
            color="#777777",
            label=name,
            zorder=3,
        )
    axes.set_yticks(places, [row.name for row, _ in shown], fontsize=9)
    axes.set(xlabel="checked / unchecked", ylim=(len(shown) - 0.4, -0.6))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--seconds", type=float, default=5, help="the time to spend on each row")
    parser.add_argument("--plot", type=Path, default=Path("build/results/overhead.png"))
    parser.add_argument("--pairs", type=int, nargs=3, help="print raw times for one Linear shape")
    args = parser.parse_args()
    torch.set_num_threads(2)
    if args.pairs:
        work = workloads.linear(*args.pairs)
        for pair in zip(*interleave(work["plain"], work["checknn"], args.seconds), strict=True):
            print(*pair)
        return

    print(f"torch {torch.__version__}, {checknn._C.available_kernels()[0]} kernels\n")
    print("| Work | Unchecked | checknn (quartiles) | Target | Run twice | Row checksum |")
    print("| --- | --- | --- | --- | --- | --- |")
    results = []
    for row in rows():
        if args.only and not any(word in row.name for word in args.only):
            continue
        result = row.measure(args.seconds)
        results.append((row, result))
        ours = result.ratios["checknn"]
        target = (
            ""
            if row.target is None
            else f"{row.target:.2f}" + (", missed" if ours.median > row.target else "")
        )
        others = (
            f"{result.ratios[n].median:.2f}" if n in result.ratios else "" for n in ALTERNATIVES
        )
        print(f"| {' | '.join([row.name, result.plain, str(ours), target, *others])} |", flush=True)
    linear = [r.ratios["checknn"].median for row, r in results if row.name.startswith("Linear")]
    if linear:
        print(
            f"\nGeometric mean of the float32 Linear rows: {statistics.geometric_mean(linear):.3f}"
        )
    plot(results, args.plot)


if __name__ == "__main__":
    main()

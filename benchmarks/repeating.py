"""A campaign in which every fault repeats, as a broken kernel's does, and strikes any operator."""

import argparse
import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.ao import quantization

import checknn
from architectures import build
from checknn import faults


def _dynamic() -> tuple[nn.Module, Tensor]:
    model, input = build("encoder")
    return quantization.quantize_dynamic(model.eval(), {nn.Linear}), input


def statically_quantised() -> tuple[nn.Module, Tensor]:
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 16, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(16, 16, 3), nn.ReLU()]
    model: nn.Module = nn.Sequential(
        quantization.QuantStub(),
        *layers,
        nn.Flatten(),
        nn.Linear(400, 10),
        quantization.DeQuantStub(),
    ).eval()
    input = torch.randn(8, 3, 16, 16)
    model = quantization.fuse_modules(model, [["1", "2"]])
    # The default for oneDNN takes the whole range, which saturates on processors without VNNI.
    is_qnnpack = torch.backends.quantized.engine == "qnnpack"
    model.qconfig = quantization.get_default_qconfig("qnnpack" if is_qnnpack else "x86")
    model = quantization.prepare(model)
    model(input)
    return quantization.convert(model), input


MODELS: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    **{
        f"{name}, {str(dtype).removeprefix('torch.')}": functools.partial(build, name, dtype)
        for name in ("encoder", "decoder", "cnn")
        for dtype in (torch.float32, torch.bfloat16)
    },
    "encoder, dynamic int8": _dynamic,
    "cnn, static int8": statically_quantised,
}


def measure(name: str, trials: int, seed: int = 0) -> checknn.CampaignResult:
    with warnings.catch_warnings(action="ignore"):
        model, input = MODELS[name]()
        checknn.protect(model.eval())
        shapes = dict.fromkeys(dataclasses.replace(f, persistent=True) for f in faults.standard())
        return checknn.campaign(
            model,
            input,
            trials=trials,
            faults=list(shapes),
            stages="forward",
            seed=seed,
            progress=False,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1500, help="for each model")
    args = parser.parse_args()
    print("| Model | Faults | Harmful | Reported as faults | Missed in |")
    print("| --- " * 5 + "|")
    for name in MODELS:
        harmful = [trial for trial in measure(name, args.trials).trials if trial.changed]
        missed = Counter(trial.operator for trial in harmful if not trial.detected)
        share = 1 - missed.total() / len(harmful)
        places = ", ".join(f"{operator} ({count})" for operator, count in missed.most_common())
        print(f"| {name} | {args.trials} | {len(harmful)} | {share:.1%} | {places} |", flush=True)


if __name__ == "__main__":
    main()

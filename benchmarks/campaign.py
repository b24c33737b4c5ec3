"""A fault campaign on the trained Fashion-MNIST model, beside two simpler detectors."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import checknn
import fashion_mnist as fashion
from checknn import faults

TOLERANCE = 0.01
IMAGES_PER_RUN = 16


def nan_guard(_layer: nn.Module, _args: tuple[Any, ...], output: Tensor) -> bool:
    return not output.isfinite().all()


class RowChecksum:
    """Classic ABFT: each row of a Linear's output must sum to what stored column sums predict."""

    def __init__(self, model: nn.Module) -> None:
        linears = (layer for layer in model.modules() if isinstance(layer, nn.Linear))
        self._sums = {
            m.out_features: (m.weight.detach().sum(0), m.bias.detach().sum()) for m in linears
        }

    def __call__(self, layer: nn.Module, args: tuple[Any, ...], output: Tensor) -> bool:
        if not isinstance(layer, nn.Linear):
            return False
        weight, bias = self._sums[layer.out_features]
        return not (output.sum(1) - args[0] @ weight - bias).abs().max() <= TOLERANCE


def main() -> None:
    parser = fashion.argument_parser(__doc__)
    parser.add_argument("--trials", type=int, default=100_000)
    parser.add_argument("--out", type=Path, default=Path("build/results"))
    args = parser.parse_args()

    model, optimizer = fashion.classifier()
    fashion.train_epoch(model, optimizer, fashion.load(args.data, "train"))
    checknn.protect(model)
    images = fashion.load(args.data, "t10k")[0]
    result = checknn.campaign(
        model,
        list(torch.split(images, IMAGES_PER_RUN)),
        trials=args.trials,
        # Half of the faults are single flips, so that each bit has trials enough to plot.
        faults=faults.standard() + 14 * [faults.BitFlip()],
        rivals={"NaN guard": nan_guard, "row checksum": RowChecksum(model)},
    )
    print(result)
    print("\nFalse alarms in", len(images) // IMAGES_PER_RUN, "clean runs:", result.false_alarms)
    missed = [
        trial.error for trial in result.trials if not trial.detected and trial.stage == "forward"
    ]
    print(f"The largest missed error in a result was {max(missed, default=0):.1e} of its RMS.")
    args.out.mkdir(parents=True, exist_ok=True)
    result.to_json(args.out / "campaign.json")
    result.plot(args.out / "campaign.png")


if __name__ == "__main__":
    main()

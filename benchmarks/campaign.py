"""Fault campaigns on a transformer and a CNN, beside two simpler detectors.

Both are first trained on Fashion-MNIST. A fault may strike any operator.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import checknn
import fashion_mnist as fashion
from checknn import faults

TOLERANCE = 0.01
IMAGES_PER_RUN = 16


class Transformer(nn.Module):
    """Each two rows of the image are a token."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(56, 48)
        self.position = nn.Parameter(torch.randn(14, 48))
        layer = nn.TransformerEncoderLayer(
            48, 4, 96, dropout=0, activation="gelu", batch_first=True
        )
        self.encoder = nn.TransformerEncoder(layer, 2)
        self.head = nn.Linear(48, 10)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.embed(images.view(-1, 14, 56)) + self.position
        scores: Tensor = self.head(self.encoder(tokens).mean(1))
        return scores


def cnn() -> nn.Module:
    def block(inputs: int, outputs: int) -> nn.Module:
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2))

    images = nn.Unflatten(1, (1, 28, 28))
    return nn.Sequential(images, block(1, 8), block(8, 16), nn.Flatten(), nn.Linear(784, 10))


MODELS: dict[str, Callable[[], nn.Module]] = {"transformer": Transformer, "cnn": cnn}


def nan_guard(_layer: nn.Module, _args: tuple[Any, ...], output: Any) -> bool:
    return not (output if isinstance(output, Tensor) else output[0]).isfinite().all()


def row_checksum(layer: nn.Module, args: tuple[Any, ...], output: Tensor) -> bool:
    """Classic ABFT: each row of a Linear's output must sum to what stored column sums predict."""
    if not isinstance(layer, nn.Linear):
        return False
    weight, bias = vars(layer)["column_sums"]
    return not (output.sum(-1) - args[0] @ weight - bias).abs().max() <= TOLERANCE


def main() -> None:
    parser = fashion.argument_parser(__doc__)
    parser.add_argument("--trials", type=int, default=10_000, help="for each model")
    parser.add_argument("--out", type=Path, default=Path("build/results"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    train, test = fashion.load(args.data, "train"), fashion.load(args.data, "t10k")

    for name, build in MODELS.items():
        torch.manual_seed(0)
        model = build()
        fashion.train_epoch(model, torch.optim.AdamW(model.parameters(), lr=3e-3), train)
        print(f"\n{name}: test accuracy {fashion.accuracy(model.eval(), test):.1%}")
        for layer in model.modules():
            if isinstance(layer, nn.Linear):
                vars(layer)["column_sums"] = layer.weight.detach().sum(0), layer.bias.detach().sum()
        checknn.protect(model)
        standard = faults.standard()
        result = checknn.campaign(
            model,
            list(torch.split(test[0], IMAGES_PER_RUN))[:200],
            trials=args.trials,
            # Half of the faults are single flips, so that each bit has trials enough to plot.
            faults=standard + (len(standard) - 2) * [faults.BitFlip()],
            rivals={"NaN guard": nan_guard, "row checksum": row_checksum},
        )
        print(result)
        print("False alarms in the clean runs:", result.false_alarms)
        result.to_json(args.out / f"campaign-{name}.json")
        result.plot(args.out / f"campaign-{name}.png")


if __name__ == "__main__":
    main()

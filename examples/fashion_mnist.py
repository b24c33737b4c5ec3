"""Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research), and the examples' classifier.

Run as a program, it prints the default data folder, downloading the data if need be.
"""

import argparse
import gzip
import hashlib
import math
import struct
import sys
import urllib.request
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

BATCH = 256
DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
PUBLISHER = "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com"
PUBLISHED_MD5 = {
    "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
    "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
    "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
    "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
}

Dataset = tuple[Tensor, Tensor]


def download(source: str, folder: Path, checksums: dict[str, str]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, checksum in checksums.items():
        if (folder / name).exists():
            continue
        try:
            with urllib.request.urlopen(f"{source}/{name}", timeout=60) as response:
                content = response.read()
        except OSError as error:
            sys.exit(f"Could not download {name}: {error}. Fetch the data and pass --data DIR.")
        if hashlib.md5(content, usedforsecurity=False).hexdigest() != checksum:
            sys.exit(f"The download of {name} has the wrong checksum. Try again.")
        partial = folder / f"{name}.partial"
        partial.write_bytes(content)
        partial.rename(folder / name)
    return folder


def default_folder() -> Path:
    if DEBIAN_FOLDER.is_dir():
        return DEBIAN_FOLDER
    return download(PUBLISHER, Path.home() / ".cache/checknn/fashion-mnist", PUBLISHED_MD5)


def read_idx(folder: Path, name: str, item_shape: tuple[int, ...]) -> Tensor:
    path = next((p for p in (folder / name, folder / f"{name}.gz") if p.is_file()), None)
    if path is None:
        sys.exit(f"{folder} has no {name} or {name}.gz. Pass --data a folder in MNIST format.")
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
        header = struct.Struct(f">{2 + len(item_shape)}I")
        magic, count, *shape = header.unpack_from(content)
    except (EOFError, OSError, struct.error, zlib.error):
        sys.exit(f"{path} is truncated or damaged. Fetch it again.")
    if magic != 0x801 + len(item_shape) or tuple(shape) != item_shape or count == 0:
        sys.exit(f"{path} is not in MNIST format. Fetch it again.")
    if len(content) - header.size != count * math.prod(shape):
        sys.exit(f"{path} is truncated or damaged. Fetch it again.")
    return torch.frombuffer(bytearray(content[header.size :]), dtype=torch.uint8).view(count, -1)


def load(folder: Path | None, part: str) -> Dataset:
    """Images and labels. The part is "train" or "t10k"."""
    folder = folder or default_folder()
    images = read_idx(folder, f"{part}-images-idx3-ubyte", (28, 28))
    labels = read_idx(folder, f"{part}-labels-idx1-ubyte", ())[:, 0].long()
    if len(images) != len(labels) or labels.max() > 9:
        sys.exit(f"{folder} needs one label from 0 to 9 for each {part} image. Fetch it again.")
    return images / 255, labels


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, metavar="DIR", help="in MNIST format, gzipped or not")
    return parser


def classifier() -> tuple[nn.Sequential, torch.optim.SGD]:
    """A plain 784-512-256-10 network and its optimizer, the same each time."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(784, 512), nn.Tanh(), nn.Linear(512, 256), nn.Tanh(), nn.Linear(256, 10)
    )
    return model, torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)


def batches(data: Dataset) -> Iterator[Dataset]:
    order = torch.randperm(len(data[1]), generator=torch.Generator().manual_seed(0))
    return ((data[0][chosen], data[1][chosen]) for chosen in order.split(BATCH))


def backward(model: nn.Module, batch: Dataset) -> float:
    """Leaves the batch's gradients in the model, and returns its loss."""
    model.zero_grad()
    loss = nn.functional.cross_entropy(model(batch[0]), batch[1])
    loss.backward()
    return loss.item()


def train_epoch(model: nn.Module, optimizer: torch.optim.Optimizer, data: Dataset) -> None:
    for batch in batches(data):
        backward(model, batch)
        optimizer.step()


@torch.no_grad()
def accuracy(model: nn.Module, data: Dataset) -> float:
    return float((model(data[0]).argmax(1) == data[1]).float().mean())


if __name__ == "__main__":
    print(default_folder())

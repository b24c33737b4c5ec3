"""The work that overhead.py times: each gives the plain version, and others to compare with it."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import checknn
import fashion_mnist as fashion
from timing import Work

Contenders = dict[str, Work]
MakeOptimizer = Callable[..., torch.optim.Optimizer]

SGD: MakeOptimizer = functools.partial(torch.optim.SGD, lr=0.01, momentum=0.9)
ADAMW: MakeOptimizer = torch.optim.AdamW


def inference(model: nn.Module, input: Tensor) -> Contenders:
    """Under no_grad rather than inference_mode, so that activations in memory are checked too."""
    checked = copy.deepcopy(model.eval())
    checknn.protect(checked)
    torch.set_grad_enabled(False)

    def output() -> Tensor:
        result = model(input)
        return result if isinstance(result, Tensor) else result[0]

    return {
        "plain": lambda: model(input),
        "checknn": lambda: checked(input),
        "twice": lambda: output().equal(output()),
    }


def with_row_checksums(model: nn.Module) -> nn.Module:
    """A copy whose Linear layers compare the sum of each output row with its prediction."""

    def check(sums: tuple[Tensor, Tensor], _layer: object, args: Any, output: Tensor) -> None:
        bool((output.sum(-1) - args[0] @ sums[0] - sums[1]).abs().max() < 1e-2)

    model = copy.deepcopy(model)
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            sums = (layer.weight.sum(0), layer.bias.sum())
            layer.register_forward_hook(functools.partial(check, sums))
    return model


def linear_inference(model: nn.Module, input: Tensor) -> Contenders:
    contenders = inference(model, input)
    return {**contenders, "row checksum": functools.partial(with_row_checksums(model), input)}


def linear(batch: int, inputs: int, outputs: int, dtype: torch.dtype = torch.float32) -> Contenders:
    layer = nn.Linear(inputs, outputs, dtype=dtype)
    return linear_inference(layer, torch.randn(batch, inputs, dtype=dtype))


def tanh() -> Contenders:
    return inference(nn.Tanh(), torch.randn(256, 1024))


class Trainer:
    """Square Linear and Tanh layers. Calling it takes one step."""

    def __init__(
        self, make_optimizer: MakeOptimizer, batch: int = 256, width: int = 1024, depth: int = 4
    ) -> None:
        torch.manual_seed(0)
        layers = (layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.Tanh()))
        self.model = nn.Sequential(*layers)
        self.optimizer = make_optimizer(self.model.parameters())
        self.input, self.target = torch.randn(batch, width), torch.randn(batch, width)

    def __call__(self) -> None:
        self.optimizer.zero_grad()
        nn.functional.mse_loss(self.model(self.input), self.target).backward()
        self.optimizer.step()


def training(make_optimizer: MakeOptimizer, *sizes: int) -> Contenders:
    plain, checked = Trainer(make_optimizer, *sizes), Trainer(make_optimizer, *sizes)
    checknn.protect(checked.model, checked.optimizer)
    return {"plain": plain, "checknn": checked}


def replicated_training(make_optimizer: MakeOptimizer) -> Contenders:
    first, second = Trainer(make_optimizer), Trainer(make_optimizer)

    def twice() -> bool:
        first()
        second()
        return all(map(torch.equal, first.model.parameters(), second.model.parameters()))

    return {**training(make_optimizer), "twice": twice}


def training_without_the_update(make_optimizer: MakeOptimizer) -> Contenders:
    plain, checked = Trainer(make_optimizer), Trainer(make_optimizer)
    checknn.protect(checked.model)
    return {"plain": plain, "checknn": checked}


def demo_epoch() -> Contenders:
    data = fashion.load(None, "train")
    plain, checked = fashion.classifier(), fashion.classifier()
    checknn.protect(*checked)
    return {
        "plain": lambda: fashion.train_epoch(*plain, data),
        "checknn": lambda: fashion.train_epoch(*checked, data),
    }


def minilm() -> Contenders:
    """all-MiniLM-L6-v2's architecture. The weights' values do not change the timing."""
    from transformers import BertConfig, BertModel  # noqa: PLC0415  # Slow to import.

    config = BertConfig(
        hidden_size=384, num_hidden_layers=6, num_attention_heads=12, intermediate_size=1536
    )
    return linear_inference(BertModel(config), torch.randint(config.vocab_size, (32, 128)))


def resnet18() -> Contenders:
    from transformers import ResNetConfig, ResNetForImageClassification  # noqa: PLC0415

    config = ResNetConfig(
        hidden_sizes=[64, 128, 256, 512], depths=[2, 2, 2, 2], layer_type="basic", num_labels=1000
    )
    return inference(ResNetForImageClassification(config), torch.randn(8, 3, 224, 224))


def scrub(width: int) -> Contenders:
    layer = checknn.Linear(width, width)
    torch.set_grad_enabled(False)
    layer(torch.randn(1, width))  # So that there are parities to verify too.
    return {"plain": layer.weight.sum, "checknn": lambda: checknn.scrub(layer)}

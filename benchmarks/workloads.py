"""The work that overhead.py times: each gives the plain version, and others to compare with it."""

import copy
import functools
from collections.abc import Callable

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
    return {"plain": lambda: model(input), "checknn": lambda: checked(input)}


def with_run_twice(contenders: Contenders) -> Contenders:
    def twice() -> bool:
        first, second = contenders["plain"](), contenders["plain"]()
        return isinstance(first, Tensor) and isinstance(second, Tensor) and first.equal(second)

    return {**contenders, "twice": twice}


def linear(batch: int, inputs: int, outputs: int, dtype: torch.dtype = torch.float32) -> Contenders:
    layer = nn.Linear(inputs, outputs, dtype=dtype)
    input = torch.randn(batch, inputs, dtype=dtype)
    contenders = with_run_twice(inference(layer, input))
    weight_sums, bias_sum = layer.weight.sum(0), layer.bias.sum()

    def row_checksum() -> bool:
        return bool((layer(input).sum(1) - input @ weight_sums - bias_sum).abs().max() < 1e-2)

    return {**contenders, "row checksum": row_checksum}


def tanh() -> Contenders:
    return with_run_twice(inference(nn.Tanh(), torch.randn(256, 1024)))


def training_step(make_optimizer: MakeOptimizer, protect: bool, batch: int, width: int) -> Work:
    torch.manual_seed(0)
    model = nn.Sequential(*(m for _ in range(4) for m in (nn.Linear(width, width), nn.Tanh())))
    optimizer = make_optimizer(model.parameters())
    if protect:
        checknn.protect(model, optimizer)
    input, target = torch.randn(batch, width), torch.randn(batch, width)

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.mse_loss(model(input), target).backward()
        optimizer.step()

    return step


def training(make_optimizer: MakeOptimizer, batch: int = 256, width: int = 1024) -> Contenders:
    return {
        "plain": training_step(make_optimizer, False, batch, width),
        "checknn": training_step(make_optimizer, True, batch, width),
    }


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
    return inference(BertModel(config), torch.randint(config.vocab_size, (32, 128)))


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

"""Files that the second release (commit c31818e) saved. They are never made again.

All come from one small model, which has a layer of each checked kind.
"""

import json
from pathlib import Path

import pytest
import torch
from torch import nn

import checknn
from checknn._commands.main import main
from helpers import assert_catches, assert_silent, broken_kernel, caught, results

FILES = Path(__file__).parents[1] / "data" / "second-release"
SAVED = torch.load(FILES / "results.pt")


def load(name):
    return torch.load(FILES / "models.pt", weights_only=False)[name]


def assert_as_saved(model, differentiates=True):
    input = SAVED["input"].clone().requires_grad_()
    output = model(input)
    torch.testing.assert_close(output, SAVED["output"])
    if differentiates:
        output.square().sum().backward()
        torch.testing.assert_close(input.grad, SAVED["input gradient"])


def test_a_pickled_model_keeps_its_settings_its_names_and_its_seal():
    model = load("operators")
    monitor = model[0].monitor
    assert (monitor.on_mismatch, monitor.every, monitor.audit, monitor.strict) == (
        "log",
        3,
        0.02,
        True,
    )
    assert (monitor.evidence, monitor.evidence_limit) == (Path("/evidence"), 4096)
    assert model[6].code == checknn.Code.dft(64, 2, 1)
    assert model[7].method == "duplicate"
    assert isinstance(model[8].self_attn, checknn.MultiheadAttention)
    monitor.every, monitor.evidence, monitor.on_mismatch = 1, None, "raise"
    assert_as_saved(model)
    assert_silent(monitor)
    with caught("forward", "transient", "1"), checknn.inject(model[1], "forward", 0, add=1):
        model(SAVED["input"])
    with torch.no_grad():
        model[6].weight.mul_(2)
    with caught("weights", "memory", "6"):
        model(SAVED["input"])


def test_a_pickled_model_keeps_its_level():
    model = load("layers")
    assert_as_saved(model)
    monitor = model[0].monitor
    assert "aten::native_batch_norm" not in monitor.coverage().operators
    assert monitor.on_mismatch == "repair"
    monitor.on_mismatch = "raise"
    for layer in (model[0], model[4], model[6]):
        assert_catches(layer, lambda: results(model, SAVED["input"]))


def test_the_layers_without_a_plain_twin_open():
    product, duplicated, x = load("matmul"), load("duplicated"), torch.randn(4, 4)
    torch.testing.assert_close(duplicated(product(x, x)), nn.Softplus()(x @ x))
    assert_catches(product, lambda: product(x, x), ["forward"])
    assert_catches(duplicated, lambda: duplicated(x), ["forward"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", ["exported.pt2", "decomposed.pt2", "traced.pt"])
def test_a_saved_graph_runs_and_is_still_checked(name):
    path = FILES / name
    graph = torch.jit.load(path) if name == "traced.pt" else torch.export.load(path).module()
    differentiates = name != "decomposed.pt2"  # It holds aten::copy, which has no derivative.
    assert_as_saved(graph, differentiates)
    for kernel in ["addmm", "convolution", "tanh"] + ["sigmoid_backward"] * differentiates:
        with (
            pytest.raises(RuntimeError, match="checknn: fault"),
            broken_kernel(kernel, lambda result, *_: result.detach().fill_(3)),
        ):
            assert_as_saved(graph, differentiates)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("linear-forward", "addmm"),
        ("linear-backward", "mm"),
        ("linear-weight", "mm"),
        ("linear-bias", None),
        ("conv-forward", "convolution"),
        ("conv-weight", "convolution_backward"),
        ("tanh-forward", "tanh"),
        ("tanh-backward", "tanh_backward"),
        ("operator", "native_batch_norm"),
    ],
)
def test_evidence_replays(name, kernel, capsys):
    def spoil(result, *_operands):
        for tensor in result if isinstance(result, tuple) else [result]:
            if tensor is not None and tensor.dtype == torch.float32:
                tensor.detach().add_(5)

    command = ["replay", str(FILES / f"{name}.safetensors"), "--json"]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["format"] == 1
    if kernel is not None:
        with broken_kernel(kernel, spoil):
            assert main(command) == 1

"""Triton's screens give the verdicts that ATen's do, with fewer reads."""

import contextlib
import io
import json
import math
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import checknn
from checknn._commands.main import main
from checknn._fleet import device_trials
from data_kinds import KINDS
from helpers import assert_same_bits, assert_silent, caught, flip
from rigs import DTYPES, STAGES, Trainer, cnn, mlp, on_host, transformer

# Functions of two tensors of one shape, with the operator that each ends in.
ELEMENTWISE = {
    "add": ("add", lambda x, y: x.add(y, alpha=-0.3)),
    "add in place": ("add_", lambda x, y: x.clone().add_(y)),
    "a number less": ("rsub", lambda x, y: 1.7 - x),
    "less a row": ("sub", lambda x, y: x - y[0, 0]),
    "times a column": ("mul", lambda x, y: x * y[..., :1]),
    "times a number": ("mul", lambda x, y: x * 0.37),
    "times a wider type": ("mul", lambda x, y: x * y.float()),
    "transposed": ("mul", lambda x, y: x.transpose(0, 1) * y.transpose(0, 1).contiguous()),
    "slices": ("mul", lambda x, y: x[:, 1::2, 3:] * y[:, ::2, :-3]),
    "quotient": ("div", lambda x, y: x / y),
    "over a number": ("div", lambda x, y: x / 3),
    "square": ("pow", lambda x, y: x**2),
    "negative": ("neg", lambda x, y: -x),
    "narrower": (
        "_to_copy",
        lambda x, y: x.to(torch.half if x.dtype == torch.bfloat16 else torch.bfloat16),
    ),
    "another layout": ("clone", lambda x, y: x.permute(2, 0, 1).contiguous()),
    "joined": ("cat", lambda x, y: torch.cat([x, y[..., :5]], -1)),
    "joined on top": ("cat", lambda x, y: torch.cat([x, y, x])),
    "tanh": ("tanh", lambda x, y: x.tanh()),
    "gelu": ("gelu", lambda x, y: F.gelu(x)),
    "relu": ("relu", lambda x, y: x.relu()),
    "slope of silu": ("silu_backward", lambda x, y: torch.ops.aten.silu_backward(y, x)),
    "slope of tanh": ("tanh_backward", lambda x, y: torch.ops.aten.tanh_backward(y, x.tanh())),
    "slope of relu": (
        "threshold_backward",
        lambda x, y: torch.ops.aten.threshold_backward(y, x, 0),
    ),
}
PRODUCTS = {
    "mm": lambda r: r(19, 530) @ r(530, 70),
    "mm, transposed": lambda r: r(70, 33).T @ r(270, 70).T,
    "mm, slices": lambda r: r(40, 50)[::2, 1:] @ r(49, 30)[:, 5:],
    "addmm": lambda r: torch.addmm(r(21), r(9, 17), r(17, 21), beta=0.5, alpha=-2),
    "addmm, a column": lambda r: torch.addmm(r(9, 1), r(9, 17), r(17, 21)),
    "bmm": lambda r: r(3, 66, 8) @ r(3, 8, 20),
    "baddbmm": lambda r: torch.baddbmm(r(3, 5, 9), r(3, 5, 8), r(1, 8, 9).expand(3, 8, 9)),
}


def assert_quiet(monitor):
    assert_silent(monitor)
    assert (monitor.stats.cleared, monitor.doubts) == (0, [])


@pytest.mark.parametrize("name", ELEMENTWISE)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_arithmetic_is_screened_without_a_second_run(device, launches, name, dtype):
    operator, function = ELEMENTWISE[name]
    x, y = torch.randn(2, 3, 6, 70).to(device, dtype)
    launches.clear()
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        last = function(x, y).numel() - 1
    assert_quiet(monitor)
    assert launches["screen_elementwise"] > 0
    assert monitor.coverage().operators[f"aten::{operator}"].method == "recomputed"

    # A kernel that is always wrong would pass a second run.
    with (
        checknn.inject(monitor, "forward", last, operator=operator, value=99.0, persistent=True),
        checknn.checking(monitor=monitor, audit=0),
    ):
        function(x, y)
    assert [(r.operator, r.cause) for r in monitor.reports] == [(f"aten::{operator}", "persistent")]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_extreme_values_trip_no_formula(device, launches, dtype):
    limits = torch.finfo(dtype)
    sizes = [0, limits.tiny / 4, limits.tiny, limits.eps, 0.7, 23.99, 30, 300, limits.max, math.inf]
    values = torch.tensor([*sizes, *(-size for size in sizes), math.nan]).to(dtype)
    x, y = (each.expand(2, -1, -1) for each in torch.meshgrid(values, values[1:], indexing="xy"))
    x, y = x.contiguous().to(device), y.contiguous().to(device)
    for name, (_operator, function) in ELEMENTWISE.items():
        with checknn.checking(on_mismatch="log", audit=0) as monitor:
            function(x, y)
        assert (name, monitor.stats.cleared, monitor.reports) == (name, 0, [])


@pytest.mark.parametrize("dtype", [torch.bool, torch.int16, torch.int64], ids=str)
def test_two_runs_are_compared_bit_for_bit_in_any_type(device, launches, dtype):
    x = torch.randint(2, (50, 90)).to(device, dtype)
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        x.flip(0)
        checknn.synchronize()
        assert_quiet(monitor)
        with checknn.inject(monitor, "forward", (49, 89), bit=0):
            x.flip(0)
    assert [report.locations for report in monitor.reports] == [[(49, 89)]]


def test_an_infinite_mask_that_turns_into_nan_is_a_fault(device, launches):
    x = torch.full((8, 8), -math.inf).to(device)
    with (
        caught("forward"),
        checknn.checking(audit=0) as monitor,
        checknn.inject(monitor, "forward", 3, bit=0),
    ):
        x + 1


def reports_of(device, dtype, name, error, least_bytes):
    generator = torch.Generator().manual_seed(0)
    tensors = {}

    def make(*shape):
        return tensors.setdefault(shape, torch.randn(shape, generator=generator).to(device, dtype))

    index = random.Random(name).randrange(PRODUCTS[name](make).numel())

    def made(*shape):
        return tensors[shape]

    before = checknn._C.set_least_fused_bytes(least_bytes)
    try:
        with (
            checknn.checking(on_mismatch="log", audit=0) as monitor,
            checknn.inject(monitor, "forward", index, operator=name.split(",")[0], add=error),
        ):
            PRODUCTS[name](made)
    finally:
        checknn._C.set_least_fused_bytes(before)
    return [(r.operator, r.locations) for r in monitor.reports], monitor.stats.cleared


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_products_get_the_verdicts_of_atens_screens(device, launches, name, dtype):
    verdicts = []
    for error in (0.0, 3e-4, 3e-2, 3.0, 300.0, math.nan):
        launches.clear()
        verdicts.append(reports_of(device, dtype, name, error, least_bytes=0))
        assert launches["screen_product"] > 0
        assert verdicts[-1] == reports_of(device, dtype, name, error, least_bytes=1 << 40)
    assert verdicts[0] == ([], 0)
    assert all(len(reports) == 1 for reports, _cleared in verdicts[-2:])


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_data(device, launches, kind):
    model = nn.Sequential(nn.Linear(60, 80), nn.GELU(), nn.Linear(80, 9))
    model[2].weight.data.copy_(KINDS[kind]((9, 80)))
    trainer = Trainer(device, model, KINDS[kind]((33, 60))).protect(audit=0)
    trainer.run()
    assert_silent(trainer.monitor, unchecked=None)
    assert trainer.monitor.doubts == []


@pytest.mark.parametrize("build", [lambda: transformer(depth=1), cnn], ids=["transformer", "cnn"])
def test_training_keeps_its_bits_and_every_result_is_guarded(device, launches, build):
    model, input = build()
    trainer = Trainer(device, model, input).protect()
    found = trainer.run(2)
    if device.type == "simulated":
        assert_same_bits(found, Trainer(device, model, input).run(2))
    assert_quiet(trainer.monitor)
    assert trainer.monitor.stats.unwatched < trainer.monitor.stats.checks / 20


OPTIMIZERS = [
    (torch.optim.SGD, {"momentum": 0.9, "weight_decay": 0.1}),
    (torch.optim.AdamW, {}),
    (torch.optim.AdamW, {"fused": True}),
    (torch.optim.Adam, {"amsgrad": True, "weight_decay": 0.1}),
]


def stack_of_layers(dtype):
    """More tensors than one launch takes. Some fill whole blocks, and some do not."""
    widths = [32] * 9 + [7, 32]
    layers = map(nn.Linear, widths, widths[1:])
    return nn.Sequential(*layers).to(dtype), torch.randn(4, 32).to(dtype)


@pytest.mark.parametrize(("optimizer", "settings"), OPTIMIZERS)
@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_a_step_is_checked_and_its_tensors_are_guarded(
    device, launches, optimizer, settings, dtype
):
    trainer = Trainer(device, *stack_of_layers(dtype), optimizer, **settings)
    trainer.protect(audit=0, level="layers", on_mismatch="log").run()
    launches.clear()
    trainer.optimizer.step()
    checknn.synchronize()
    assert_quiet(trainer.monitor)
    assert launches["encode_blocks"] > 0 < launches["compare_blocks"]

    for layer, index in (("0", (0, 0)), ("8", (6, 31)), ("9", (31, 6))):
        with checknn.inject(trainer.model[int(layer)], "update", index, value=40.0):
            trainer.optimizer.step()
            checknn.synchronize()
        report = trainer.monitor.reports[-1]
        assert (report.stage, report.layer, report.locations) == ("update", layer, [index])

    weight = trainer.model[7].weight
    flip([*trainer.optimizer.state[weight].values()][-1], (3, 4), 2)
    trainer.optimizer.step()
    report = trainer.monitor.reports[-1]
    assert (report.stage, report.layer, report.locations) == ("weights", "7", [(3, 4)])


@pytest.mark.parametrize("stage", STAGES)
def test_repair_leaves_the_fault_free_values(device, launches, stage):
    model, input = mlp(depth=2)
    expected = Trainer(device, model, input, torch.optim.SGD).run()
    trainer = Trainer(device, model, input, torch.optim.SGD).protect(on_mismatch="repair", audit=0)
    with checknn.inject(trainer.model[2], stage, (3, 5), add=0.5):
        found = trainer.run()
    assert [(r.stage, r.repaired) for r in trainer.monitor.reports] == [(stage, True)]
    torch.testing.assert_close(found, expected)


def test_a_weight_is_restored_from_the_sums_that_its_step_took(device, launches):
    trainer = Trainer(device, *mlp(depth=1, dtype=torch.bfloat16))
    trainer.protect(on_mismatch="repair", audit=0).run()
    weight = trainer.model[0].weight
    before = on_host([weight.clone()])
    flip(weight, (63, 5), 14)
    trainer.model(trainer.input)
    assert [report.repaired for report in trainer.monitor.reports] == [True]
    assert_same_bits(on_host([weight]), before)


def test_the_self_test_names_them_and_tries_them_beside_atens(device, launches, monkeypatch):
    monkeypatch.setattr(device_trials, "_MODELS", {})
    monkeypatch.setattr(device_trials, "_try_with_settings", lambda _device: [])
    monkeypatch.setattr(device_trials, "_STEPS", 1)
    monkeypatch.setattr(device_trials, "_LARGE_INPUT", (1, 8, 16))
    output = io.StringIO()
    with contextlib.redirect_stdout(output):
        assert main(["selftest", "--seconds", "0", "--device", str(device), "--json"]) == 0
    result = json.loads(output.getvalue())
    assert (result["screens"], bool(result["properties"]["triton"])) == ("Triton", True)
    assert [each["name"].split(", ")[1] for each in result["trials"] if each["checks"]] == [
        *["Triton's screens"] * 3,
        *["ATen's screens"] * 3,
    ]

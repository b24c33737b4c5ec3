"""Faults on a device are found by the end of the pass, and before any weight changes."""

import math
import random

import pytest
import torch
from torch import nn

import checknn
from checknn._commands.main import main
from helpers import assert_same_bits, assert_silent, caught, flip
from operator_cases import CASES
from rigs import STAGES, Trainer, cnn, mlp, on_host, run_on, transformer


class Rig:
    """One layer. At 1024 wide its tensors are screened as they are made, and at 96 together."""

    def __init__(self, device, width, dtype=torch.float32):
        self.model = nn.Sequential(nn.Linear(width, width)).to(device, dtype)
        self.layer = self.model[0]
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr=1e-5)
        self.monitor = checknn.protect(self.model, self.optimizer, audit=0)
        self.input, self.grad = torch.randn(2, 96, width).to(device, dtype)
        self.rms = dict(zip(STAGES, [t.float().std().item() for t in self.step()], strict=True))
        assert_silent(self.monitor)

    def step(self):
        self.optimizer.zero_grad()
        input = self.input.clone().requires_grad_()
        output = self.model(input)
        output.backward(self.grad)
        self.optimizer.step()
        checknn.synchronize()
        return output, input.grad, self.layer.weight.grad, self.layer.weight


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("width", [96, 1024])
@pytest.mark.parametrize(("share", "cause"), [(5e-4, "transient"), (1e-2, "persistent")])
def test_small_errors_are_reported_with_their_place_and_cause(device, stage, width, share, cause):
    rig, rng = Rig(device, width), random.Random(0)
    share *= 6 if stage == "update" else 1  # There is nothing to confirm it with.
    for column in (0, width - 1, rng.randrange(width)):
        index, error = (rng.randrange(96), column), rng.choice((-1, 1)) * share * rig.rms[stage]
        fault = checknn.inject(rig.layer, stage, index, add=error, persistent=cause == "persistent")
        with caught(stage, cause, "0") as raised, fault:
            rig.step()
        if stage != "update" or cause == "persistent":
            assert raised.value.report.locations == [index]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("width", [96, 1024])
@pytest.mark.parametrize("value", [math.nan, math.inf, 1e38, 1e19])
def test_wild_values_cannot_hide_behind_their_own_size(device, stage, width, value):
    rig = Rig(device, width)
    with caught(stage) as raised, checknn.inject(rig.layer, stage, (9, 70), value=value):
        rig.step()
    assert raised.value.report.locations == [(9, 70)]


@pytest.mark.parametrize(("dtype", "share"), [(torch.float16, 0.2), (torch.bfloat16, 1.5)], ids=str)
@pytest.mark.parametrize("stage", STAGES[:3])
def test_sixteen_bit_types(device, dtype, share, stage):
    rig = Rig(device, 768, dtype)
    with caught(stage), checknn.inject(rig.layer, stage, (9, 70), add=share * rig.rms[stage]):
        rig.step()


@pytest.mark.parametrize(
    ("name", "operator"), [(name, op) for name, case in CASES.items() for op in case.operators]
)
def test_a_one_off_fault_in_any_operator(device, name, operator):
    try:
        run_on(device, name, torch.float32)
    except TypeError as error:
        pytest.skip(str(error))
    stage = "backward" if "backward" in operator else "forward"
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        with checknn.inject(monitor, stage, 0, operator=operator, add=2.0) as fault:
            run_on(device, name, torch.float32)
        if not fault.fired and device.type not in ("cpu", "simulated"):
            pytest.skip("The device has another operator for this")
    assert [(r.operator, r.cause) for r in monitor.reports] == [(f"aten::{operator}", "transient")]


@pytest.mark.parametrize(
    ("operator", "function", "audit"),
    [
        ("tanh", torch.tanh, 0),
        ("relu", torch.relu, 0),
        ("_softmax", lambda x: x.softmax(1), 0.01),
        ("mul", lambda x: x * x, 0.01),
    ],
)
def test_a_kernel_that_is_always_wrong(device, operator, function, audit):
    x, monitor = torch.randn(20, 30).to(device), checknn.Monitor()
    with (
        checknn.inject(monitor, "forward", 5, operator=operator, add=0.01, persistent=True),
        caught("forward", "persistent"),
        checknn.checking(monitor=monitor, audit=audit),
    ):
        function(x)


@pytest.mark.parametrize("stage", STAGES[:3])
def test_a_convolution_whose_result_is_then_overwritten(device, stage):
    trainer = Trainer(device, *cnn()).protect(audit=0)
    trainer.run()
    before = on_host(trainer.model.parameters())
    with caught(stage, "transient", "3"), checknn.inject(trainer.model[3], stage, 7, add=1.0):
        trainer.run()
    assert_same_bits(on_host(trainer.model.parameters()), [t.clone() for t in before])
    trainer.run()
    assert trainer.monitor.stats.faults == 1


def test_a_random_operator_is_confirmed_late_and_the_stream_goes_on(device):
    def run():
        torch.manual_seed(0)
        return [torch.rand(50, device=device) for _ in range(2)]

    expected = [*run(), torch.rand(50, device=device)]
    with (
        checknn.checking(on_mismatch="log") as monitor,
        checknn.inject(monitor, "forward", 3, add=1.0),
    ):
        found = run()
    assert [r.locations for r in monitor.reports] == [[(3,)]]
    assert_same_bits(on_host([found[1], torch.rand(50, device=device)]), on_host(expected[1:]))


@pytest.mark.parametrize("width", [96, 1024])
@pytest.mark.parametrize("name", ["weight", "bias"])
@pytest.mark.parametrize("bit", [0, 22, 31])
def test_a_flipped_bit_in_a_weight_is_found_before_the_step(device, width, name, bit):
    rig = Rig(device, width)
    parameter, index = getattr(rig.layer, name), (5, 6) if name == "weight" else (5,)
    flip(parameter, index, bit)
    before = parameter.detach().cpu().clone()
    with caught("weights", "memory", "0") as raised:
        rig.step()
    assert (raised.value.report.tensor, raised.value.report.locations) == (name, [index])
    assert_same_bits(parameter.detach().cpu(), before)


def test_a_large_weight_in_inference_is_guarded_by_its_parities(device):
    rig = Rig(device, 1024)
    with torch.no_grad():
        rig.model(rig.input)
        rig.model(rig.input)
        flip(rig.layer.weight, (5, 6), 23)
        with caught("weights", "memory"):
            rig.model(rig.input)


def test_a_layer_on_its_own(device):
    layer, input = checknn.Linear(40, 30).to(device), torch.randn(8, 40).to(device)
    layer(input).sum().backward()
    assert_silent(layer.monitor)
    with caught("forward"), checknn.inject(layer, "forward", 3, add=0.1):
        layer(input)
    flip(layer.weight, (1, 2), 30)
    with caught("weights", "memory"):
        layer(input)


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, torch.optim.RMSprop])
def test_an_optimizers_state_is_guarded(device, optimizer):
    trainer = Trainer(device, *mlp(), optimizer).protect(audit=0)
    trainer.run(2)
    flip([*trainer.optimizer.state[trainer.model[2].weight].values()][1], (3, 4), 2)
    with caught("weights", "memory", "2"):
        trainer.run()


def test_errors_that_cancel_in_a_sum_and_a_broken_seal_are_found_by_scrub(device):
    model = mlp()[0].to(device)
    checknn.protect(model, on_mismatch="log")
    flip(model[0].weight, (0, 1), 31)
    flip(model[0].weight, (0, 2), 31)
    assert [report.layer for report in checknn.scrub(model)] == ["0"]
    checknn.refresh(model)
    checknn.seal(model)
    assert checknn.scrub(model) == []
    with torch.no_grad():
        model[2].bias.add_(1)
    assert [report.layer for report in checknn.scrub(model)] == ["2"]


def test_the_verdict_on_a_step_comes_with_the_next_pass(device):
    trainer = Trainer(device, *transformer()).protect(audit=0)
    with checknn.inject(trainer.model.layers[1].linear1, "update", (3, 4), add=0.05):
        trainer.step()
    with caught("update", layer="layers.1.linear1") as raised:
        trainer.model(trainer.input)
    assert raised.value.report.locations == [(3, 4)]


def test_a_step_that_does_nothing(device):
    trainer = Trainer(device, *mlp(), lr=0.1).protect(audit=0)
    trainer.run()
    before = trainer.model[0].weight.detach().clone()
    with (
        caught("update") as raised,
        checknn.Injection(trainer.model[0], "update", lambda w: w.copy_(before)),
    ):
        trainer.run()
    assert "16 256-value blocks of weight" in str(raised.value)


def test_master_weights_are_verified_under_autocast(device):
    layer, input = checknn.Linear(40, 30).to(device), torch.randn(8, 40).to(device)
    with torch.autocast(device.type, torch.bfloat16, cache_enabled=False):
        layer(input)
        layer(input)
        assert_silent(layer.monitor)
        flip(layer.weight, (1, 2), 0)
        with caught("weights", "memory"):
            layer(input)


def test_a_campaign_misses_nothing_harmful(device):
    trainer = Trainer(device, *mlp(), torch.optim.SGD).protect(audit=0)
    result = checknn.campaign(
        trainer.model,
        trainer.input,
        trials=60,
        faults=checknn.faults.BitFlip(bit=30),
        loss=torch.nn.functional.mse_loss,
        targets=trainer.input,
        optimizer=trainer.optimizer,
        progress=False,
    )
    assert result.false_alarms == {"checknn": 0}
    assert result.total().harmful.count == 0 < result.total().detected.count


@pytest.mark.parametrize("fault", checknn.faults.standard(), ids=lambda fault: fault.name)
def test_every_fault_model_can_strike_there(device, fault):
    trainer = Trainer(device, *mlp(), torch.optim.SGD).protect(audit=0)
    step = {
        "loss": nn.functional.mse_loss,
        "targets": trainer.input,
        "optimizer": trainer.optimizer,
    }
    result = checknn.campaign(
        trainer.model, trainer.input, trials=4, faults=fault, progress=False, **step
    )
    assert (result.total().trials, result.false_alarms) == (4, {"checknn": 0})


def test_the_self_test_proves_its_detectors(device):
    assert main(["selftest", "--seconds", "0", "--device", str(device)]) == 0

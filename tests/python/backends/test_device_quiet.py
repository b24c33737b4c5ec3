"""A healthy device raises no alarm, and keeps PyTorch's bits."""

import contextlib
import functools
import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import architectures
import checknn
import fused
from data_kinds import KINDS
from helpers import assert_same_bits, assert_silent
from operator_cases import CASES
from rigs import DTYPES, Trainer, cnn, mlp, on_host, run_on, transformer


def assert_same_results(device, found, expected):
    if device.type in ("cpu", "simulated"):
        assert_same_bits(on_host(found), on_host(expected))
    else:  # Two plain runs may differ there.
        torch.testing.assert_close(on_host(found), on_host(expected), rtol=0.02, atol=0.02)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_each_family_of_operators(device, name, dtype):
    try:
        expected = run_on(device, name, dtype)
    except (NotImplementedError, TypeError, RuntimeError) as error:
        pytest.skip(f"PyTorch cannot run it there: {error}")
    with checknn.checking() as monitor:
        found = run_on(device, name, dtype)
    assert_same_results(device, found, expected)
    assert_silent(monitor)
    assert monitor.doubts == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    "optimizer", [torch.optim.AdamW, functools.partial(torch.optim.SGD, momentum=0.9)]
)
def test_awkward_data(device, kind, dtype, optimizer):
    model = nn.Sequential(nn.Linear(300, 520), nn.GELU(), nn.Linear(520, 9)).to(dtype)
    model[2].weight.data.copy_(KINDS[kind]((9, 520)))
    trainer = Trainer(device, model, KINDS[kind]((33, 300)).to(dtype), optimizer).protect(audit=0)
    trainer.run(3)
    assert_silent(trainer.monitor, unchecked=None)
    assert trainer.monitor.doubts == []


@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
def test_whole_models_train_as_the_plain_ones(device, name):
    model, input = architectures.build(name)
    if (name, device.type) == ("lstm", "simulated"):
        pytest.skip("It has no fused cell")
    expected = Trainer(device, model, input).run(2)
    trainer = Trainer(device, model, input).protect(audit=0)
    assert_same_results(device, trainer.run(2), expected)
    assert_silent(trainer.monitor, unchecked=None)
    unchecked = {op for op, row in trainer.monitor.coverage().operators.items() if row.unchecked}
    assert unchecked <= {"aten::_to_copy"}  # From the CPU.


@pytest.mark.parametrize("build", [mlp, transformer, cnn])
def test_the_audit_agrees_with_a_sound_device(device, build):
    trainer = Trainer(device, *build()).protect()
    trainer.run(2)
    assert_silent(trainer.monitor)
    assert trainer.monitor.doubts == []


@pytest.mark.parametrize(
    ("optimizer", "settings"),
    [
        (torch.optim.SGD, {}),
        (torch.optim.SGD, {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}),
        (torch.optim.Adam, {"amsgrad": True, "weight_decay": 0.1, "maximize": True}),
        (torch.optim.AdamW, {"foreach": False}),
        (torch.optim.AdamW, {"fused": True}),
        (torch.optim.RMSprop, {"momentum": 0.5}),
    ],
)
@pytest.mark.parametrize("level", ["operators", "layers"])
def test_optimizers(device, optimizer, settings, level):
    model, input = cnn()
    model.to(memory_format=torch.channels_last)
    expected = Trainer(device, model, input, optimizer, **settings).run(3)
    trainer = Trainer(device, model, input, optimizer, **settings).protect(audit=0, level=level)
    assert_same_results(device, trainer.run(3), expected)
    assert_silent(trainer.monitor)
    assert trainer.monitor.stats.cleared == 0


@contextlib.contextmanager
def setting(owner, name, value):
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@pytest.mark.parametrize(
    ("owner", "name", "value", "dtype"),
    [
        (torch.backends.cuda.matmul, "fp32_precision", "tf32", torch.float32),
        (torch.backends.mkldnn.matmul, "fp32_precision", "bf16", torch.float32),
        (torch.backends.cuda.matmul, "allow_fp16_accumulation", True, torch.float16),
    ],
)
@pytest.mark.parametrize("audit", [0, 0.01])
def test_thresholds_follow_the_settings_for_precision(device, owner, name, value, dtype, audit):
    model = nn.Sequential(nn.Linear(4096, 96, bias=False), nn.Linear(96, 64)).to(dtype)
    nn.init.uniform_(model[0].weight, 0, 1e-3)
    trainer = Trainer(device, model, torch.rand(80, 4096).to(dtype), torch.optim.SGD)
    with setting(owner, name, value):
        trainer.protect(audit=audit).run(2)
    assert_silent(trainer.monitor)
    assert trainer.monitor.doubts == []


@pytest.mark.parametrize(
    ("name", "value", "told"),
    [
        ("CHECKNN_KERNELS", "portable", "unwatched=1"),
        ("CHECKNN_KERNELS", "fast", "Unset CHECKNN_KERNELS, or choose one of"),
        ("CHECKNN_SCREENS", "cuda", "must be 'triton' or 'aten'"),
        ("CHECKNN_KEPT_MIB", "1 GiB", "must be a whole number of MiB"),
    ],
)
def test_the_environment_is_read_at_import(device, name, value, told):
    if device.type != "cpu":
        pytest.skip("It is the same on any device")
    program = "import checknn, torch; t = checknn.Tanh(); t(torch.ones(3)); print(t.monitor.stats)"
    environment = os.environ | {name: value, "PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert told in run.stdout + run.stderr


def test_autocast(device):
    if device.type == "simulated":
        pytest.skip("It casts nothing")
    trainer = Trainer(device, *transformer()).protect(audit=0)
    with torch.autocast(device.type, torch.bfloat16):
        trainer.run(2)
    assert_silent(trainer.monitor)
    assert trainer.monitor.stats.cleared == 0


def test_a_model_moves_there_and_back_sealed_or_not(device):
    for seals in (False, True):
        model, input = mlp()
        monitor = checknn.protect(model)
        if seals:
            checknn.seal(model)
        expected = model(input)
        model.to(device)(input.to(device))
        assert checknn.scrub(model) == []
        assert_same_bits(model.cpu()(input), expected)
        assert checknn.scrub(model) == []
        assert_silent(monitor)


def test_edits_and_checkpoints(device):
    trainer = Trainer(device, *cnn()).protect(audit=0)
    trainer.run()
    file = io.BytesIO()
    torch.save({name: t.cpu() for name, t in trainer.model.state_dict().items()}, file)
    for parameter in trainer.model.parameters():
        parameter.data.mul_(0.5)
        with torch.no_grad():
            parameter[0] = 0
    trainer.run()
    for state in trainer.optimizer.state.values():
        state["exp_avg"].zero_()
    trainer.run()
    trainer.model.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    trainer.run()
    assert checknn.scrub(trainer.model) == []
    assert_silent(trainer.monitor)


@pytest.mark.parametrize("size", [16, 600])
def test_a_kernel_that_edits_a_result_behind_atens_back_is_no_fault(device, size):
    x = torch.randn(size, size).to(device)
    with checknn.checking(audit=0) as monitor:
        for result in (x @ x, x.tanh(), x.cumsum(0)):
            with checknn._C.Hidden():
                result.add_(1)
    assert_silent(monitor)


def test_coverage_and_threads(device):
    model, input = transformer()
    model, input = model.to(device).eval(), input.to(device)
    monitor = checknn.protect(model, audit=0)
    with torch.no_grad():
        assert checknn.coverage(model, input).values == 1

    def differentiate(_number):
        return torch.autograd.grad(model(input).sum(), [*model.parameters()])

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(differentiate, range(9))
    assert_same_results(device, others[-1], first)
    assert_silent(monitor)


def test_recomputation_inference_mode_and_sampling(device):
    model, input = transformer()
    model, input = model.to(device), input.to(device).requires_grad_()
    monitor = checknn.protect(model, audit=0)
    for reentrant in (True, False):
        torch.utils.checkpoint.checkpoint(model, input, use_reentrant=reentrant).sum().backward()
    with torch.inference_mode():
        model.eval()(input)
    assert_silent(monitor)
    trainer = Trainer(device, *mlp()).protect(every=3, audit=0)
    trainer.run(9)
    assert_silent(trainer.monitor)
    assert trainer.monitor.stats.skipped == 12


def test_without_a_compiler_atens_screens_serve_after_one_warning(device, caplog):
    def launch(*_arguments):
        raise RuntimeError("Failed to find C compiler")

    with fused.kernels(launch, least_bytes=0):
        trainer = Trainer(device, *mlp()).protect(audit=0)
        trainer.run(2)
        assert "Failed to find C compiler" in checknn._C.describe_screens(device)
    assert_silent(trainer.monitor)
    assert sum("cannot use Triton's screens" in each for each in caplog.messages) == 1

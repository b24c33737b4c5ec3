"""What only the simulated device can show: its waits, copies, launches and memory."""

import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import checknn
import simulated
from helpers import assert_silent, caught
from rigs import Trainer, cnn, mlp, transformer
from simulated import capture, logged


def logged_step(trainer):
    trainer.step()
    trainer.step()
    with logged() as log:
        trainer.step()
    return log


def test_it_has_no_float64_and_the_host_cannot_read_it(device):
    with pytest.raises(TypeError, match="no float64"):
        torch.ones(3, device=device).double()
    program = (
        "import ctypes, simulated, torch; x = torch.ones(3, device=simulated.load());"
        "print('made', flush=True); ctypes.string_at(x.data_ptr(), 4)"
    )
    folder = Path(simulated.__file__).parent
    reader = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=folder
    )
    assert (reader.stdout, reader.returncode < 0) == ("made\n", True)


@pytest.mark.parametrize("depth", [1, 12])
@pytest.mark.parametrize("settings", [{}, {"fused": True}])
@pytest.mark.parametrize("level", ["operators", "layers"])
def test_a_clean_transformer_step_waits_three_times(device, depth, settings, level):
    trainer = Trainer(device, *transformer(depth), **settings).protect(audit=0, level=level)
    log = logged_step(trainer)
    assert log.waits == len(log.of("download")) == 3
    assert max(event.bytes for event in log.of("download")) <= 3
    assert_silent(trainer.monitor)


def test_work_on_unrelated_tensors_never_waits(device):
    model = mlp(width=4, depth=400)[0].to(device)
    checknn.protect(model)
    tensors = [torch.ones(2, device=device) for _ in range(3000)]
    with logged() as log:
        for tensor in tensors:  # Some have an address that hashes like a weight's.
            torch.special.i1e(tensor)
    assert (log.launches, log.waits) == (len(tensors), 0)


@pytest.mark.parametrize("build", [lambda: mlp(depth=9), lambda: transformer(depth=6)])
@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.AdamW])
def test_a_step_launches_at_most_five_times_as_much(device, build, optimizer):
    plain = logged_step(Trainer(device, *build(), optimizer))
    checked = logged_step(Trainer(device, *build(), optimizer).protect(audit=0))
    assert plain.launches < checked.launches <= 5 * plain.launches


def test_a_convolution_takes_less_memory_to_check_than_its_input(device):
    layer, input = nn.Conv2d(64, 64, 3, padding=1).to(device), torch.randn(4, 64, 56, 56).to(device)
    monitor = checknn.protect(layer, audit=0)
    torch.ops.simulated.take_peak_bytes()
    output = layer(input)
    assert torch.ops.simulated.take_peak_bytes() - output.nbytes < input.nbytes
    assert_silent(monitor)


def test_what_is_kept_is_bounded_by_waiting_early(device):
    model, input = mlp(512, depth=16)[0].to(device), torch.randn(512, 512).to(device)
    monitor = checknn.protect(model, audit=0)
    bound = 8 * input.nbytes
    before = checknn._C.set_most_kept_bytes(bound)
    try:
        with torch.no_grad():
            model(input)
            torch.ops.simulated.take_peak_bytes()
            with logged() as log:
                model(input)
            assert torch.ops.simulated.take_peak_bytes() < 2 * bound
            assert 1 < log.waits < 16
            assert_silent(monitor)
            with caught("forward", layer="0"), checknn.inject(model[0], "forward", 1, add=1.0):
                model(input)
    finally:
        checknn._C.set_most_kept_bytes(before)


def test_all_work_stays_on_the_callers_stream(device):
    trainer = Trainer(device, *cnn()).protect()
    stream = torch.Stream(device)
    with stream, logged() as log:
        trainer.run(2)
    assert {event.stream for event in log} == {stream.stream_id}
    assert_silent(trainer.monitor)


@pytest.mark.parametrize(
    "settings",
    [{"optimizer": torch.optim.SGD, "momentum": 0.9}, {"capturable": True, "fused": True}],
)
def test_a_capture_is_not_broken_and_counts_as_unchecked(device, settings):
    trainer = Trainer(device, *transformer(), **settings).protect()
    trainer.step()
    with capture():
        trainer.step()
    assert trainer.monitor.stats.unchecked > 0
    trainer.run()
    assert_silent(trainer.monitor, unchecked=None)


def test_no_checkpoint_is_written_before_the_verdict_on_its_weights(device):
    trainer = Trainer(device, *mlp()).protect(audit=0)
    with checknn.inject(trainer.model[0], "update", 3, add=0.5):
        trainer.step()
    with caught("update"):
        torch.save(trainer.model.state_dict(), io.BytesIO())


def test_tf32_and_float16_sums_widen_the_screen_only_while_they_are_allowed(device):
    matmul = torch.backends.cuda.matmul
    for name, value, dtype, error in [
        ("fp32_precision", "tf32", torch.float32, 1e-3),
        ("allow_fp16_accumulation", True, torch.float16, 0.5),
    ]:
        x = torch.randn(32, 4096).to(device, dtype) / 8
        exact, before = x @ x.T, getattr(matmul, name)
        with checknn.checking(audit=0) as monitor:
            setattr(matmul, name, value)
            rough = x @ x.T
            setattr(matmul, name, before)  # Before the verdict.
        assert not rough.equal(exact)
        assert_silent(monitor)
        assert monitor.stats.cleared == 0
        with (
            caught("forward"),
            checknn.checking(monitor=monitor, audit=0),
            checknn.inject(monitor, "forward", 1, add=4 * error),
        ):
            x @ x.T


def test_no_number_reaches_the_host_before_its_verdict(device):
    x = torch.ones(1).to(device)
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        with checknn.inject(monitor, "forward", 0, add=1.0):
            result = x * 2
        result.item()
        assert monitor.stats.faults == 1

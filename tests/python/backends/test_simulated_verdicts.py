"""A device's verdict is never lost, and a failure to reach one never stops the program."""

import contextlib
import itertools
import os
import sys
import threading

import pytest
import torch

import checknn
from helpers import caught, flip
from rigs import Trainer, mlp
from simulated import failing


def test_a_verdict_outlives_its_thread(device):
    model, input = mlp()[0].to(device), torch.randn(8, 64).to(device)
    checknn.protect(model, audit=0)
    model.register_forward_hook(lambda *_: sys.exit())  # So the call never waits for its verdicts.

    def work():
        with contextlib.suppress(SystemExit), checknn.inject(model[0], "forward", 0, add=1.0):
            model(input)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    with caught("forward", layer="0"):
        for _ in range(10_000):  # The system's thread ends a moment after Python's.
            checknn.synchronize()
            os.sched_yield()


def test_a_verdict_outlives_a_backward_pass_that_fails(device):
    model, input = mlp()[0].to(device), torch.randn(8, 64).to(device).requires_grad_()
    checknn.protect(model, audit=0)
    input.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError), checknn.inject(model[2], "backward", 0, add=1.0):
        model(input).sum().backward()
    with caught("backward", layer="2"):
        for _ in range(10_000):
            checknn.synchronize()
            os.sched_yield()


def test_a_block_that_ends_in_an_exception_still_gives_its_verdicts(device):
    x = torch.randn(8, 8).to(device)

    def fail():
        with checknn.checking(audit=0) as monitor, checknn.inject(monitor, "forward", 0, add=1.0):
            x.exp()
            raise KeyError("the loss is NaN")

    with pytest.raises(KeyError) as raised:
        fail()
    assert "aten::exp" in raised.value.__notes__[0]


def test_no_value_reaches_the_host_before_its_verdict(device):
    x = torch.randn(8, 8).to(device)
    with checknn.checking(audit=0) as monitor:
        with checknn.inject(monitor, "forward", 0, add=1.0):
            y = x.exp()
        with caught("forward"):
            y.cpu()


def without_fault(trainer):
    return contextlib.nullcontext()


def wrong_product(trainer):
    return checknn.inject(trainer.model[0], "forward", (3, 5), add=1.0)


def wrong_update(trainer):
    return checknn.inject(trainer.model[0], "update", (3, 5), add=1.0)


def flipped_weight(trainer):
    flip(trainer.model[0].weight, (3, 5), 2)
    return contextlib.nullcontext()


def damaged_weight(trainer):
    flip(trainer.model[0].weight, (3, 5), 22)
    return contextlib.nullcontext()


@pytest.mark.parametrize("upset", [without_fault, wrong_product, wrong_update, flipped_weight])
@pytest.mark.parametrize("policy", ["raise", "log", "repair"])
def test_any_copy_to_the_host_may_fail(device, upset, policy):
    for number in itertools.count(1):
        trainer = Trainer(device, *mlp(depth=1), torch.optim.SGD)
        trainer.protect(on_mismatch=policy, audit=0).step()
        with (
            upset(trainer),
            failing("download", number) as failed,
            contextlib.suppress(checknn.ParityError),
        ):
            trainer.step()
            checknn.synchronize()
        stats = trainer.monitor.stats
        if upset is without_fault:
            assert (stats.faults, stats.unchecked > 0) == (0, bool(failed))
        else:
            assert stats.faults > 0 or (failed and stats.unchecked + stats.doubts > 0)
        if not failed:
            break
    assert number > 1


@pytest.mark.parametrize("kind", ["download", "allocation"])
@pytest.mark.parametrize("upset", [wrong_product, wrong_update, damaged_weight])
def test_what_is_called_repaired_is_right_whatever_failed_on_the_way(device, upset, kind):
    work = mlp(width=8, depth=1)
    expected = Trainer(device, *work, torch.optim.SGD).run(3)
    repairs_despite_failure = 0
    for number in itertools.count(1):
        trainer = Trainer(device, *work, torch.optim.SGD).protect(on_mismatch="repair", audit=0)
        trainer.run()
        with contextlib.suppress(checknn.ParityError, torch.OutOfMemoryError):
            with upset(trainer), failing(kind, number) as failed:
                trainer.step()
                checknn.synchronize()
            found, stats = trainer.run(), trainer.monitor.stats
            if stats.faults > 0:
                torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)
                repairs_despite_failure += len(failed)
            else:  # Nothing is put right in silence.
                assert stats.unchecked + stats.doubts > 0
                assert not all(map(torch.equal, found, expected))
        if not failed:
            break
    assert repairs_despite_failure > 0


def errors_from_allocations(prepare):
    """Fails each allocation of a step in turn, and gives the errors that reach the program."""
    errors = []
    for number in itertools.count(1):
        trainer = prepare()
        with failing("allocation", number) as failed:
            try:
                trainer.step()
                checknn.synchronize()
            except RuntimeError as error:
                errors.append(str(error).splitlines()[0])
        checknn.synchronize()
        if not failed:
            break
    return errors


@pytest.mark.parametrize("policy", ["raise", "repair"])
def test_only_the_programs_own_allocations_can_stop_it(device, policy):
    def prepare(protects):
        model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.ReLU(inplace=True))
        trainer = Trainer(device, model, torch.randn(4, 8))
        if protects:
            trainer.protect(on_mismatch=policy, audit=0, strict=True)
        trainer.step()
        checknn.synchronize()
        return trainer

    plain = errors_from_allocations(lambda: prepare(protects=False))
    assert errors_from_allocations(lambda: prepare(protects=True)) == plain != []


def test_a_write_that_cannot_be_copied_first_ends_the_checks_of_other_threads(device):
    x, made, done = torch.randn(8, 8).to(device), [], threading.Barrier(2)
    monitor = checknn.Monitor()

    def work():
        with checknn.checking(monitor=monitor, audit=0):
            made.append(x @ x)
            done.wait()
            done.wait()

    thread = threading.Thread(target=work)
    thread.start()
    done.wait()
    with failing("allocation", 1) as failed:
        made[0].zero_()
    done.wait()
    thread.join()
    assert (failed, monitor.stats.faults, monitor.stats.unchecked) == ([1], 0, 1)


def test_a_write_that_cannot_be_copied_first_ends_no_check_of_other_memory(device):
    x = torch.randn(8, 8).to(device)
    for number in itertools.count(1):
        weight = x.clone().requires_grad_()
        with checknn.checking(on_mismatch="log", audit=0) as monitor:
            weight.grad = x * 0
            with checknn.inject(monitor, "forward", 0, add=1.0):
                loss = (x @ weight).sum()
            with (
                failing("allocation", number) as failed,
                contextlib.suppress(torch.OutOfMemoryError),
            ):
                loss.backward()
        assert monitor.stats.faults == 1
        if not failed:
            break
    assert number > 1

"""With Triton's screens, a result on a device is guarded from its writer to its readers."""

import contextlib
import itertools
import random

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

import checknn
from helpers import INTEGERS, assert_same_bits, assert_silent, caught, flip
from rigs import DTYPES, Trainer, mlp, on_host
from simulated import failing, flip_unseen

pytestmark = pytest.mark.usefixtures("launches")

READERS = {
    "arithmetic": lambda x: x * 2,
    "the left factor": lambda x: x @ torch.ones_like(x).T,
    "the right factor": lambda x: torch.ones_like(x) @ x.T,
    "a second run": lambda x: x.cumsum(0),
    "a slice": lambda x: x[:, :20].neg(),
    "a broadcast": lambda x: x.expand(2, -1, -1) + 1,
    "in place": lambda x: x.relu_(),
    "a concatenation": lambda x: torch.cat([x, x], 1),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_flip_is_found_with_its_place_and_values(device, reader, dtype):
    rng = random.Random(f"{reader} {dtype}")
    index, bit = (rng.randrange(24), rng.randrange(40)), rng.randrange(8 * dtype.itemsize)
    x = torch.randn(24, 40).to(device, dtype)
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        READERS[reader](x.tanh())
        checknn.synchronize()
        assert_silent(monitor)
        with checknn.inject(monitor, "at_rest", index, bit=bit):
            result = x.tanh()
        was, now = x.cpu().tanh()[index].item(), result.cpu()[index].item()
        READERS[reader](result)
    (report,) = monitor.reports
    as_read = index[::-1] if reader == "the right factor" else index
    assert (report.cause, report.locations) == ("memory", [as_read])
    assert "after aten::tanh wrote it" in str(report)
    assert report.syndrome == pytest.approx(abs(now - was), nan_ok=True)


@pytest.mark.parametrize("reader", READERS)
def test_repair_restores_it_before_it_is_read(device, reader):
    x = torch.randn(24, 40).to(device)
    expected = READERS[reader](x.tanh())
    with checknn.checking(on_mismatch="repair", audit=0) as monitor:
        with checknn.inject(monitor, "at_rest", (5, 6), value=1e30):
            result = x.tanh()
        found = READERS[reader](result)
    assert [report.repaired for report in monitor.reports] == [True]
    assert_same_bits(found.cpu(), expected.cpu())


def test_a_growing_cache_is_repaired(device):
    keys = torch.randn(5, 2, 4, 1, 16).to(device)
    with checknn.checking(on_mismatch="repair", audit=0) as monitor:
        cache = keys[0].clone()
        for step in range(1, 5):
            if step == 3:
                flip(cache, (1, 2, 0, 3), 30)
            cache = torch.cat([cache, keys[step]], 2)
    assert [(r.locations, r.repaired) for r in monitor.reports] == [([(1, 2, 0, 3)], True)]
    assert_same_bits(cache.cpu(), torch.cat(list(keys.cpu()), 2))


@pytest.mark.parametrize("level", ["operators", "layers"])
def test_what_is_saved_for_the_backward_pass_is_guarded(device, level):
    trainer = Trainer(device, *mlp(depth=2)).protect(audit=0, level=level)
    before = on_host([each.clone() for each in trainer.model.parameters()])
    for layer in (0, 2):  # The first saves the program's own batch.
        with (
            caught("saved_input", "memory", str(layer)) as raised,
            checknn.inject(trainer.model[layer], "saved_input", (3, 4), bit=25),
        ):
            trainer.step()
        assert raised.value.report.locations == [(3, 4)]
    assert_same_bits(on_host(trainer.model.parameters()), before)


@pytest.mark.parametrize("clips", [False, True])
def test_a_gradient_is_guarded_until_it_is_clipped_or_applied(device, clips):
    trainer = Trainer(device, *mlp(depth=2)).protect(audit=0)
    weight = trainer.model[2].weight

    def step(upset):
        trainer.optimizer.zero_grad()
        trainer.model(trainer.input).sum().backward()
        upset()
        if clips:
            nn.utils.clip_grad_norm_(trainer.model.parameters(), 0.1)
        trainer.optimizer.step()

    step(lambda: None)
    before = weight.detach().cpu()
    assert_silent(trainer.monitor)
    with pytest.raises(checknn.ParityError, match=r"\[7, 8\] is .* changed in memory"):
        step(lambda: flip(weight.grad, (7, 8), 27))
    assert_same_bits(weight.detach().cpu(), before)


def write_by_address(tensor, edit):
    """As a kernel of the program's own does."""
    tensor.data_ptr()
    with checknn._C.Hidden():
        edit(tensor)


@pytest.mark.parametrize("edit", [lambda t: t.mul_(2), lambda t: t[0, 0].neg_()])
def test_memory_that_was_lent_is_counted_and_raises_no_alarm(device, edit):
    x = torch.randn(24, 40).to(device)
    with checknn.checking(audit=0) as monitor:
        result = x.tanh()
        write_by_address(result, edit)
        result * 2
    assert_silent(monitor)
    assert (monitor.doubts, monitor.stats.unwatched) == ([], 1)


def test_a_value_that_is_negated_through_an_old_address_stands(device):
    x = torch.randn(24, 40).to(device)
    buffer = torch.empty_like(x)
    buffer.data_ptr()
    with checknn.checking(on_mismatch="repair", audit=0) as monitor:
        buffer.copy_(x)
        with checknn.Injection(monitor, "at_rest", lambda tensor: tensor[3, 4].neg_()):
            buffer.add_(0)
        result = buffer * 1
    assert_silent(monitor)
    assert result[3, 4].item() == -x[3, 4].item()


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.relu_(),
        lambda t: t[:12].mul_(2),
        lambda t: t[:, 7].copy_(t[:, 8]),
        lambda t: t[3:5, 1::2].zero_(),
    ],
)
def test_the_guard_outlasts_a_checked_write(device, write):
    x = -torch.rand(24, 40).to(device)
    expected = x.clone()
    write(expected)
    write(expected)
    with checknn.checking(on_mismatch="repair", audit=0) as monitor:
        result = x * 1
        write(result)
        result * 1
        assert_silent(monitor)
        with checknn.Injection(monitor, "at_rest", lambda _: result[20, 5].add_(0.25)):
            write(result)
        found = result * 1
    assert [(r.locations, r.repaired) for r in monitor.reports] == [([(20, 5)], True)]
    assert_same_bits(found.cpu(), expected.cpu())


def test_an_unchecked_write_ends_the_guard_and_is_counted(device):
    with checknn.checking(audit=0) as monitor:
        result = torch.ones(24, 40, device=device)
        with checknn.checking(monitor=monitor, every=1 << 30):
            result.neg()
            before = monitor.stats.unwatched
            result[0].add_(1)
        assert monitor.stats.unwatched == before + 1


def test_writes_through_operators_are_no_fault(device):
    x = torch.randn(24, 40).to(device)
    monitor = checknn.Monitor()
    edits = [
        lambda t: t.mul_(2),
        lambda t: t.data[3, 4].neg_(),
        lambda t: t.view(INTEGERS[4])[3, 4].zero_(),
        lambda t: t[:, 0].copy_(t[:, 1]),
        lambda t: torch._foreach_add_([t], 1),
        lambda t: torch.add(x, x, out=t),
        lambda t: t.resize_(48, 40).zero_(),
    ]
    for edit in edits:
        with checknn.checking(monitor=monitor, audit=0):
            inside, outside = x.tanh(), x.tanh()
            edit(inside)
        edit(outside)
        with checknn.checking(monitor=monitor, audit=0):
            inside * outside
    assert_silent(monitor)
    assert monitor.doubts == []


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("policy", ["log", "repair"])
def test_several_wrong_values_are_a_doubt_and_are_never_mended_wrongly(device, strict, policy):
    def spoil(tensor):
        tensor[2, 2:7:4] *= 2  # The sums of two like errors could pass for one between them.

    x = torch.ones(24, 40).to(device)
    block = checknn.checking(on_mismatch=policy, strict=strict, audit=0)
    with contextlib.suppress(checknn.ParityError), block as monitor:
        with checknn.Injection(monitor, "at_rest", spoil):
            result = x * 3
        result + 1
    (note,) = monitor.reports if strict else monitor.doubts
    assert (note.locations, note.repaired, monitor.stats.faults) == ([], False, strict)
    assert result.cpu().eq(3).sum() == result.numel() - 2


def test_checksums_keep_no_result_alive(device):
    x = torch.randn(24, 40).to(device)
    with checknn.checking(audit=0):
        storage = StorageWeakRef((x.tanh() * 2).untyped_storage())
    assert storage.expired()


@pytest.fixture
def _simulated(device):
    if device.type != "simulated":
        pytest.skip("only the simulated device's memory can be reached and its copies made to fail")


@pytest.mark.usefixtures("_simulated")
@pytest.mark.parametrize("write", [lambda t: t.add_(1), lambda t: t[0].zero_()])
@pytest.mark.parametrize("flips_first", [False, True])
def test_a_write_keeps_the_guard_while_the_writers_verdict_is_pending(device, write, flips_first):
    def upset(tensor):
        flip_unseen(tensor, (20, 5), 22)

    x = torch.rand(24, 40).to(device)
    with checknn.checking(on_mismatch="log", audit=0) as monitor:
        result = x.tanh()
        for act in (upset, write) if flips_first else (write, upset):
            act(result)
        result * 1
    assert [(r.cause, r.locations) for r in monitor.reports] == [("memory", [(20, 5)])]


def test_a_write_through_windows_that_overlap_is_no_fault(device):
    x = torch.arange(1000.0).to(device)
    with checknn.checking(audit=0, strict=True) as monitor:
        result = x * 1
        result[:64].unfold(0, 8, 4).fill_(3)
        result * 1
    assert_silent(monitor)


@pytest.mark.usefixtures("_simulated")
@pytest.mark.parametrize("policy", ["raise", "log", "repair"])
def test_any_copy_to_the_host_may_fail(device, policy):
    x = torch.randn(24, 40).to(device)
    for number in itertools.count(1):
        with checknn.checking(on_mismatch=policy, audit=0) as monitor:
            with checknn.inject(monitor, "at_rest", (5, 6), value=1e30):
                result = x.tanh()
            with failing("download", number) as failed, contextlib.suppress(checknn.ParityError):
                result.neg()
                checknn.synchronize()
        assert monitor.stats.faults > 0 or (failed and monitor.stats.unchecked > 0)
        if not failed:
            break
    assert number > 2

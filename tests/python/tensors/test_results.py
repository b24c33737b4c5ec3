"""Whatever a checked operator writes is verified by each operator that reads it."""

import contextlib
import ctypes
import gc
import multiprocessing
import threading
import weakref
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import at_rest
import checknn
from helpers import assert_same_bits, assert_silent, caught, mlp, twins
from planted import AtRest, flip_bit, followed_kernel, memory_of

aten = torch.ops.aten
MODES = [torch.enable_grad, torch.no_grad, torch.inference_mode]
READERS = {
    "product": lambda x: x @ x.mT,
    "activation": torch.tanh,
    "norm": lambda x: F.layer_norm(x, x.shape[-1:]),
    "sum": lambda x: x.sum(0),
    "copy": lambda x: torch.cat([x, x]),
    "runs twice": lambda x: x.cumsum(1),
    "in place": lambda x: x.mul_(2),
    "in place, as the other operand": lambda x: torch.ones_like(x).add_(x),
    "a strided slice": lambda x: x[:, 3::5].exp(),
    "a look-up": lambda x: x[torch.tensor([2, 60])],
    "a shape from values": lambda x: (x > 0).nonzero(),
    "random": lambda x: torch.multinomial(x.abs(), 2),
    "attention": lambda x: F.scaled_dot_product_attention(*[x[None, None]] * 3),
    "foreach": lambda x: torch._foreach_mul([x], 2.0),
}


def assert_quiet(monitor):
    assert_silent(monitor)
    assert monitor.doubts == []


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reader", READERS)
def test_a_flip_is_restored_and_its_reader_gives_the_fault_free_bits(reader, mode):
    source = torch.randn(70, 300)

    def run(flips):
        torch.manual_seed(1)
        x = source.sin()
        for bit in flips:
            flip_bit(x, 2 * 300 + 3, bit)
        return READERS[reader](x)

    expected = run([])
    with checknn.checking(on_mismatch="repair") as monitor, mode():
        assert_same_bits(run([]), expected)
        assert_quiet(monitor)
        for bit in (0, 30, 31):
            assert_same_bits(run([bit]), expected)
    assert [(r.cause, r.repaired) for r in monitor.reports] == 3 * [("memory", True)]
    # In the reader's shape, or flat if that is only a part and PyTorch has not kept the whole's.
    assert all(r.locations in ([(2, 3)], [(0, 0, 2, 3)], [(603,)]) for r in monitor.reports)


def test_a_report_names_the_writer_and_the_reader():
    _, model, _ = twins(nn.Sequential(nn.Linear(24, 40), nn.LayerNorm(40)))
    with (
        caught("forward", "memory", "1") as raised,
        checknn.inject(model[0], "at_rest", (1, 2, 3), add=1.0),
    ):
        model(torch.randn(2, 5, 24))
    report = raised.value.report
    assert (report.operator, report.locations) == ("aten::native_layer_norm", [(1, 2, 3)])
    assert "after aten::addmm wrote it in 0, and before aten::native_layer_norm" in report.message


@pytest.mark.parametrize(
    ("make", "read", "bit"),
    [
        (lambda: torch.arange(50) % 7, lambda i: torch.arange(7.0)[i], 0),
        (lambda: torch.arange(50) % 7, lambda i: F.embedding(i, torch.eye(7)), 40),
        (lambda: torch.arange(50) > 20, lambda m: torch.ones(50).masked_fill(m, 0), 0),
        (lambda: torch.arange(50) > 20, lambda m: torch.arange(50.0)[m], 0),
    ],
)
def test_masks_and_indices_are_restored_before_they_can_mislead_a_kernel(make, read, bit):
    with checknn.checking(on_mismatch="repair") as monitor:
        values = make()
        flip_bit(values, 3, bit)
        assert_same_bits(read(values), read(make()))
    assert [report.repaired for report in monitor.reports] == [True]


@pytest.mark.parametrize("kernel", ["mm", "cumsum"])
def test_an_operand_that_flips_while_its_reader_runs_does_not_spoil_the_repair(kernel):
    source, struck = torch.randn(40, 40), []
    run = {"mm": lambda x: x @ source, "cumsum": lambda x: x.cumsum(0)}[kernel]
    expected = run(source.sin())

    def strike(_result, x, *_others):
        if not struck:
            struck.append(flip_bit(x, 5, 26))

    with checknn.checking(on_mismatch="repair") as monitor:
        run(source)
        with followed_kernel(getattr(aten, kernel).default, strike):
            assert_same_bits(run(source.sin()), expected)
    assert [(r.cause, r.repaired) for r in monitor.reports] == [("memory", True)]


@pytest.mark.parametrize("policy", ["raise", "log"])
def test_a_cache_is_guarded_from_one_block_to_the_next(policy):
    with checknn.checking():
        cache = torch.zeros(4, 300, 32)
        cache[:, 0] = torch.randn(4, 32)
    flip_bit(cache, 7, 3)
    with checknn.checking(on_mismatch=policy) as monitor:
        for _ in range(2):
            with contextlib.suppress(checknn.ParityError):
                cache.sum()
    # It raises for as long as it is wrong, and is logged once.
    assert monitor.stats.faults == (2 if policy == "raise" else 1)


def test_a_write_or_a_read_touches_only_its_own_pages():
    with checknn.checking() as monitor:
        cache = torch.zeros(2, 64, 4096)
        flip_bit(cache, 20 * 4096, 30)
        cache[:, 40] = 1.0
        cache[:, 38:42].sum()
        assert_quiet(monitor)
        with caught("forward", "memory"):
            cache[:, 20, 9] = 1.0  # It would make the flip part of that page's new checksums.


def test_an_operator_outside_of_any_scope_verifies_what_it_reads():
    plain, model, monitor = twins(on_mismatch="repair")
    input = torch.randn(8, 24)
    output = model(input)
    flip_bit(output, 3, 30)
    assert_same_bits(output.square(), plain(input).square())
    assert [(r.layer, r.repaired) for r in monitor.reports] == [("2", True)]


def test_a_gradient_stays_guarded_through_logging_and_clipping():
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    checknn.protect(model, optimizer)
    model(torch.randn(8, 24)).sum().backward()
    for statistic in 2 * [torch.mean, torch.std, torch.min, torch.max, torch.norm, torch.isfinite]:
        statistic(model[0].bias.grad)
    nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    flip_bit(model[0].bias.grad, 3, 0)
    with caught("update", "memory", "0") as raised:
        optimizer.step()
    assert raised.value.report.tensor == "bias.grad"


def with_copying_hooks(model, x):
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.clone, lambda tensor: tensor):
        return model(x)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model, x: model(x),
        lambda model, x: checkpoint(model, x, use_reentrant=False),
        lambda model, x: checkpoint(model, x, use_reentrant=True),
        with_copying_hooks,
    ],
    ids=["plain", "checkpoint", "reentrant checkpoint", "hooks"],
)
@pytest.mark.parametrize("layer", range(4))
def test_what_the_backward_pass_reads_is_restored(wrap, layer):
    plain = nn.Sequential(nn.Linear(24, 40), nn.LayerNorm(40), nn.GELU(), nn.Linear(40, 5))
    plain, model, monitor = twins(plain, on_mismatch="repair")
    gradients = []
    for each in (plain, model):
        input = torch.ones(8, 24).cumsum(1).sin().requires_grad_()
        with checknn.inject(model[layer], "saved_input", 5, bit=30):
            wrap(each, input).square().sum().backward()
        gradients.append([input.grad, *(p.grad for p in each.parameters())])
    assert_same_bits(*gradients)
    assert [(r.stage, r.repaired) for r in monitor.reports] == [("saved_input", True)]


@pytest.mark.parametrize("policy", ["raise", "repair"])
@pytest.mark.parametrize("damage", [slice(4096, 8192), slice(0, 200), slice(None)])
def test_heavy_damage_raises(damage, policy):
    with checknn.checking(on_mismatch=policy):
        cache = torch.randn(64, 128)
        memory_of(cache)[damage] = 0
        with caught("forward", "memory"):
            cache.sum()


def through_pointer(tensor):
    bytes = (ctypes.c_uint8 * tensor.nbytes).from_address(tensor.data_ptr())
    return np.frombuffer(bytes, dtype=str(tensor.dtype).removeprefix("torch."))


def set_one(values):
    values[3] = 1


def negate(values):
    values[3] = ~values[3] if values.dtype == bool else -values[3]


def wipe(values):
    values[:] = 1


@pytest.mark.parametrize("lend", [torch.Tensor.numpy, np.from_dlpack, through_pointer])
@pytest.mark.parametrize("edit", [set_one, negate, wipe])
@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.zeros(9000),
        lambda: torch.zeros(9, dtype=torch.bool),
        lambda: torch.arange(9) % 3,
        lambda: torch.randn(50),
    ],
)
@pytest.mark.parametrize("policy", ["raise", "repair"])
def test_an_honest_write_stands_and_is_a_doubt(lend, edit, make, policy):
    with checknn.checking(on_mismatch=policy) as monitor:
        tensor = make()
        view = lend(tensor)
        tensor.sum()
        before = view.tobytes()
        edit(view)
        after = view.tobytes()
        assert tensor.clone().numpy().tobytes() == after == view.tobytes()
        tensor.sum()
    assert_silent(monitor)
    assert monitor.stats.doubts == (before != after)


@pytest.mark.parametrize("lend", [torch.Tensor.numpy, np.from_dlpack, through_pointer])
def test_memory_that_was_lent_before_we_saw_it_may_be_written_too(lend):
    tensor = torch.zeros(50)
    view = lend(tensor)
    with checknn.checking() as monitor:
        for value in (1, 0.37, 2):
            tensor.zero_()
            view[3] = value
            assert tensor.sum() == torch.tensor(value)
        tensor.uniform_(1, 2)
        view[3] *= -1
        assert tensor.min() < 0
    assert_silent(monitor)


def test_a_lazy_clone_does_not_hide_that_memory_was_lent():
    with checknn.checking() as monitor:
        tensor = torch.randn(50)
        view = np.from_dlpack(tensor)
        torch._lazy_clone(tensor)
        tensor.add_(1)
        view[3:9] = 0
        assert tensor.eq(0).sum() == 6
    assert_silent(monitor)


def test_memory_that_is_lent_while_another_thread_reads_it_may_be_written():
    views = []

    def lend(_result, x, *_others):
        thread = threading.Thread(target=lambda: views.append(np.from_dlpack(x)))
        thread.start()
        thread.join()

    with checknn.checking(audit=0) as monitor:
        tensor = torch.randn(50)
        tensor.atan()
        with followed_kernel(aten.atan.default, lend):
            tensor.atan()
        views[0][3:9] = 0
        assert tensor.eq(0).sum() == 6
    assert_silent(monitor)


def test_a_cache_that_was_made_outside_of_any_scope_is_guarded_like_any_other():
    monitor = checknn.Monitor(on_mismatch="repair")
    with checknn.checking(monitor=monitor):
        keys = torch.randn(32)
    cache = torch.zeros(300, 32)
    with checknn.checking(monitor=monitor):
        cache[7] = keys
        memory_of(cache)[7 * 128 : 7 * 128 + 16] = 0
        assert_same_bits(cache.sum(0), keys)
    assert monitor.stats.repaired == 1


@pytest.mark.parametrize("mode", [contextlib.nullcontext, AtRest])
def test_a_tensor_that_is_made_empty_and_then_filled_is_guarded(mode):
    with checknn.checking(), mode():
        mask = torch.empty_like(torch.ones(50)).bernoulli_(0.9)
        flip_bit(mask, 3, 24)
        with caught("forward", "memory"):
            mask.div_(0.9)


def test_one_bit_of_one_float_through_an_integer_view_simulates_an_upset():
    with checknn.checking():
        tensor = torch.randn(50)
        tensor.view(torch.int32)[3].bitwise_xor_(1 << 20)
        with caught("forward", "memory"):
            tensor.sum()
        scale = torch.tensor(0.75) + 2**-20
        scale.view(torch.int32).bitwise_and_(-256)
        assert scale.clone() == 0.75


def test_in_lent_memory_a_wild_flip_is_still_a_fault_and_strict_makes_any_change_one():
    with checknn.checking(on_mismatch="repair") as monitor:
        tensor = torch.rand(50)
        expected, words = tensor.clone(), tensor.numpy().view("u4")
        words[3] ^= 1 << 30
        assert_same_bits(tensor.clone(), expected)
        monitor.strict = True
        words[3] ^= 1 << 31
        assert_same_bits(tensor.clone(), expected)
    assert monitor.stats.repaired == 2


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.view(torch.int32).bitwise_and_(-65536),
        lambda x: x.view(torch.int32)[3].bitwise_and_(0x7F800000),
        lambda x: x.view(torch.uint8)[3].fill_(7),
        lambda x: torch.view_as_complex(x.view(25, 2))[0].fill_(2),
        lambda x: x.data[3].add_(1),
        lambda x: x.resize_(9000).fill_(2),
        lambda x: x.untyped_storage().copy_(torch.ones(50).untyped_storage()),
        lambda x: x.share_memory_().add_(1),
        lambda x: torch._lazy_clone(x).add_(1),
        lambda x: torch._lazy_clone(x) + x.add_(1),
        lambda x: torch.sparse_coo_tensor([range(50)], x, check_invariants=False).mul_(2),
        lambda x: torch.add(x, 1, out=x),
        lambda x: x.set_(torch.ones(5)),
        lambda x: (x.untyped_storage().resize_(0).resize_(200), x[:25].fill_(1), x[25:].fill_(2)),
    ],
)
@pytest.mark.parametrize("is_checked", [True, False])
def test_what_pytorch_itself_does_to_a_result_raises_no_doubt(edit, is_checked):
    monitor = checknn.Monitor()
    block = checknn.checking(monitor=monitor)
    with block:
        x = torch.randn(50)
    with block if is_checked else contextlib.nullcontext():
        edit(x)
    with block:
        x.sum()
    assert_quiet(monitor)


def test_threads_may_write_neighbouring_slices():
    with checknn.checking() as monitor:
        shared = torch.zeros(4, 100)

    def work(row):
        with checknn.checking(monitor=monitor):
            for _ in range(300):
                shared[row] += 1
                shared[row].sum()

    threads = [threading.Thread(target=work, args=(row,)) for row in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert shared.eq(300).all()
    assert_quiet(monitor)


def test_a_call_that_sampling_passes_over_drops_the_checksums_of_what_it_writes():
    class Accumulator(nn.Module):
        def forward(self, total):
            return total.add_(1)

    model, total = Accumulator(), torch.zeros(9000)
    monitor = checknn.protect(model, every=2)
    for _ in range(20):
        model(total)
    assert_quiet(monitor)


def test_checksums_keep_no_tensor_alive():
    with checknn.checking():
        storage = weakref.ref(torch.randn(100).sin().untyped_storage())
        gc.collect()
        assert storage() is None


def write_without_saying_so(is_checked):
    """In place of a vendor's kernel: this one counts its calls in its second operand."""
    operator, run = (aten.hypot, torch.hypot) if is_checked else (aten.xlogy, torch.xlogy)
    operator = operator.default if is_checked else operator.Tensor

    def count(_result, _x, calls):
        memory_of(calls).view("f8")[0] += 1

    monitor = checknn.Monitor()
    with checknn.checking(monitor=monitor):
        x, calls = torch.ones(4, dtype=torch.double), torch.zeros(4, dtype=torch.double)
    with followed_kernel(operator, count):
        for _ in range(3):
            with checknn.checking(monitor=monitor) if is_checked else contextlib.nullcontext():
                run(x, calls)
    with checknn.checking(monitor=monitor):
        assert calls.sum() == 3
    assert_quiet(monitor)


@pytest.mark.parametrize("is_checked", [True, False])
def test_an_operand_that_a_kernel_writes_without_saying_so_is_learnt(is_checked):
    # A process learns that at an operator's first call, which another test may have made.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        fresh.submit(write_without_saying_so, is_checked).result()


@pytest.mark.parametrize("unchanged", ["mean", "both"])
def test_statistics_that_a_first_call_leaves_alone_by_chance_are_learnt_later(unchanged):
    plain = nn.BatchNorm1d(6, affine=False)
    # No other test has these options.
    setattr(plain, "bias" if unchanged == "mean" else "weight", nn.Parameter(torch.ones(6)))
    plain.running_var.fill_(unchanged == "mean")
    plain, checked, monitor = twins(plain)
    for input in (torch.zeros(8, 6), torch.zeros(8, 6), torch.randn(8, 6), torch.randn(8, 6)):
        assert_same_bits(checked(input), plain(input))
        assert_same_bits(checked.buffers(), plain.buffers())
    assert checknn.scrub(checked) == []
    assert_quiet(monitor)


@pytest.mark.parametrize("mode", MODES)
def test_coverage_says_what_share_is_guarded(mode):
    _, model, monitor = twins()
    with mode():
        model(torch.randn(8, 24))
    assert (monitor.coverage().guarded, monitor.stats.unwatched) == (1, 0)
    assert "100.0% of values are guarded" in str(monitor.coverage())
    _, model, _ = twins(nn.Sequential(nn.Linear(24, 8), nn.ZeroPad1d(0)), level="layers")
    assert checknn.coverage(model, torch.randn(8, 24)).guarded == 0.5


def test_a_campaign_can_strike_results_at_rest():
    _, model, _ = twins()
    flips = [checknn.faults.BitFlip()]
    options = {"stages": "at_rest", "trials": 40, "progress": False, "faults": flips}
    result = checknn.campaign(model, torch.randn(8, 24), **options)
    assert (result.total().detected.count, result.false_alarms["checknn"]) == (40, 0)


@pytest.mark.parametrize("work", at_rest.WORK)
def test_harmful_flips_at_rest_in_whole_models_are_caught(work):
    outcome = at_rest.measure(work, harmful=6)
    assert outcome.caught == outcome.harmful
    assert outcome.exact == outcome.harmful or work == "training step"

"""Between a trip and a verdict: kernels that vary, faults in our reference, and failures."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import checknn
from helpers import assert_same_bits, assert_silent, broken_kernel, caught, twins
from planted import followed_kernel

aten = torch.ops.aten


def adding_anywhere(error, places=()):
    """At these places, and after them never twice running in the same one."""
    places = itertools.chain(places, itertools.count(0, 3))

    def corrupt(result, *_operands):
        values = (result[0] if isinstance(result, tuple) else result).detach().numpy()
        values.flat[next(places) % values.size] += error

    return corrupt


@pytest.mark.parametrize("policy", ["raise", "repair"])
@pytest.mark.parametrize("size", [8, 10_000])
@pytest.mark.parametrize(
    ("operator", "run"),
    [
        ("cumsum", lambda x: x.cumsum(0)),
        ("atan", torch.atan),
        ("cumsum", lambda x: x.long().cumsum(0)),
        ("index_put", lambda x: aten.index_put(x, [torch.arange(len(x))], x, True)),
    ],
)
def test_a_kernel_that_is_wrong_differently_on_each_run(operator, run, size, policy):
    x = torch.ones(size)
    with checknn.checking(strict=True) as monitor:
        run(x)
    assert_silent(monitor)
    if operator == "index_put":
        operator = "_index_put_impl_"
    with (
        broken_kernel(operator, adding_anywhere(100)),
        caught("forward", "persistent"),
        checknn.checking(on_mismatch=policy, audit=0),
    ):
        run(x)


@pytest.mark.parametrize(
    "places", [(5, 5), (5, 5, 2, 2), (5, 2, 5, 5), (5, 2, 4, 4, 1, 1), (1, 2, 1, 1, 2, 2)], ids=str
)
def test_runs_of_such_a_kernel_that_agree_by_chance_do_not_clear_it(places):
    with (
        broken_kernel("cumsum", adding_anywhere(100, places)),
        caught("forward"),
        checknn.checking(strict=True),
    ):
        torch.ones(8).cumsum(0)


@pytest.mark.parametrize(
    ("operator", "run"),
    [("cumsum", lambda x: x.cumsum(0)), ("topk", lambda x: (x * 1e6).topk(50))],
)
def test_no_order_of_summing_excuses_a_kernel_that_has_only_one(operator, run):
    with (
        broken_kernel(operator, adding_anywhere(64, range(-1, -9, -1))),
        caught("forward", "persistent"),
        checknn.checking(audit=0),
    ):
        run(torch.ones(1 << 20))


@pytest.fixture
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


def test_threads_that_race_for_repeated_indices_raise_no_alarm(two_threads):
    rows, places = torch.randint(50, (2000,)), torch.randint(500, (50_000,))
    large = torch.randn(50_000) * 1e3
    with checknn.checking(strict=True) as monitor:
        for _ in range(30):
            torch.zeros(50, 512).index_put_([rows], torch.randn(2000, 1))
            torch.zeros(500, dtype=torch.cfloat).index_put_([places], large * (1 + 2j))
            torch.zeros(500).index_put_([places.repeat(2)], torch.cat([large, -large]), True)
    assert_silent(monitor)


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_race_excuses_only_values_that_were_given(two_threads, value, is_given):
    def replace(result, *_operands):
        result.numpy()[1] = value

    source = torch.tensor([1.5, value if is_given else 2.5, 3.5])
    with (
        broken_kernel("index_copy", replace, calls=[0]),
        checknn.checking(on_mismatch="log") as monitor,
    ):
        torch.ones(4).index_copy(0, torch.tensor([0, 1, 1]), source)
    assert monitor.stats.faults == (not is_given)


def test_no_race_excuses_a_low_bit_of_a_large_integer(two_threads):
    def flip_low_bit(result, *_operands):
        result.numpy()[1] ^= 8

    source = torch.tensor([1, 2, 3]) << 61
    with (
        broken_kernel("index_copy", flip_low_bit, calls=[0]),
        checknn.checking(on_mismatch="log") as monitor,
    ):
        torch.ones(4, dtype=torch.long).index_copy(0, torch.tensor([0, 1, 1]), source)
    assert monitor.stats.faults == 1


def test_no_race_excuses_a_value_in_the_wrong_place_if_no_index_repeats(two_threads):
    def misplace(result, *_operands):
        result.numpy()[7] = result.numpy()[8]

    with (
        broken_kernel("index_copy", misplace, calls=[0]),
        caught("forward", "transient"),
        checknn.checking(),
    ):
        torch.zeros(4000, 8).index_copy(0, torch.randperm(4000), torch.randn(4000, 8))


@pytest.mark.parametrize(
    ("operator", "run"),
    [
        ("mm", lambda x: x @ x),
        ("_softmax", lambda x: x.softmax(1)),
        ("native_layer_norm", lambda x: F.layer_norm(x, [32])),
        ("tanh", torch.tanh),
    ],
)
def test_an_operator_with_a_rule_that_is_wrong_differently_is_repaired(operator, run):
    x = torch.randn(32, 32)
    with (
        broken_kernel(operator, adding_anywhere(100)),
        checknn.checking(on_mismatch="repair") as monitor,
    ):
        found = run(x)
    torch.testing.assert_close(found, run(x))
    assert monitor.stats.repaired == monitor.stats.faults == 1


def test_one_fault_in_our_own_reference_leaves_a_right_result_alone():
    def nine(result, *_operands):
        result.numpy()[...] = 9

    with (
        broken_kernel("scalar_tensor", nine, calls=[0]),
        checknn.checking(on_mismatch="repair") as monitor,
    ):
        ones = torch.ones(6, 6)
    assert_same_bits(ones, torch.ones(6, 6))
    (report,) = monitor.reports
    assert "checknn's own reference" in report.message


RUNS = {
    "full": lambda x: torch.full((6, 6), 2.0),
    "cast": lambda x: x.to(torch.float64),
    "padding": lambda x: F.pad(x, (1, 1), value=3),
    "gather": lambda x: x[torch.tensor([1, 4, 1])],
    "product": lambda x: x @ x,
    "convolution": lambda x: F.conv1d(x[None], x[:4, :, None]),
    "flip": lambda x: x.flip(0),
    "scan": lambda x: x.cumsum(1),
    "softmax": lambda x: x.softmax(1),
}


@pytest.mark.parametrize("helper", ["scalar_tensor", "_to_copy", "copy_", "clone", "mm", "take"])
@pytest.mark.parametrize("name", RUNS)
def test_no_single_fault_in_any_kernel_that_we_call_spoils_a_result(name, helper):
    def strike(result, *_operands):
        if result.dtype in (torch.float32, torch.float64) and result.numel() > 0:
            result.detach().numpy().flat[0] += 9

    x = torch.randn(16, 16)
    expected = RUNS[name](x)
    for call in range(8):
        with (
            broken_kernel(helper, strike, calls=[call]),
            checknn.checking(on_mismatch="repair", strict=True),
        ):
            found = RUNS[name](x)
        assert_same_bits(found, expected)


def failing(calls):
    count = itertools.count()

    def fail(*_args):
        if next(count) in calls:
            raise torch.OutOfMemoryError("no memory is left")

    return fail


@pytest.mark.parametrize("converted", [False, True])
def test_a_fault_is_still_found_when_confirming_runs_out_of_memory(converted):
    plain, model, _ = twins(nn.Linear(24, 40)) if converted else (*[nn.Linear(24, 40)] * 2, None)
    x = torch.randn(5, 24)
    with (
        followed_kernel(aten.take.default, failing(range(100))),
        checknn.checking(model, on_mismatch="repair", audit=0) as monitor,
        checknn.inject(model, "forward", 3, add=1),
    ):
        found = model(x)
    assert_same_bits(found, plain(x))
    assert (monitor.stats.repaired, monitor.stats.unchecked) == (1, 0)


@pytest.mark.parametrize(
    ("operator", "run"), [(aten.mm.default, lambda x: x @ x), (aten.atan.default, torch.atan)]
)
def test_a_trip_that_cannot_be_confirmed_at_all_is_a_doubt(operator, run):
    x = torch.randn(16, 16)
    first_failure = 1 if operator is aten.mm.default else 2

    def attempt(**settings):
        with (
            followed_kernel(operator, failing(range(first_failure, 100))),
            checknn.checking(audit=0, **settings) as monitor,
            checknn.inject(monitor, "forward", 3, add=1),
        ):
            run(x)
        return monitor

    (doubt,) = attempt().doubts
    assert doubt.cause == "unconfirmed"
    assert "no memory is left" in doubt.message
    with caught("forward", "unconfirmed"):
        attempt(strict=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("converted", [False, True])
def test_a_new_winner_among_sixteen_bit_scores_is_caught(converted, dtype):
    """As a language model's are, the scores are far from zero and near to one another."""
    head = nn.Linear(256, 8192, bias=False, dtype=dtype)
    head.weight.data = (0.1 * torch.randn(8192, 256) - 0.5).to(dtype)
    x = (1 + 0.3 * torch.randn(4, 256)).to(dtype)
    scores = head(x)
    if converted:
        checknn.protect(head, audit=0)
    with checknn.checking(head, on_mismatch="repair", audit=0) as monitor:
        head(x)
        assert_silent(monitor)
        for row, column in enumerate(scores.topk(5).indices[:, -1].tolist()):
            with checknn.inject(head, "forward", (row, column), add=4):
                found = head(x)
            assert_same_bits(found, scores)
    assert monitor.stats.repaired == 4


def test_a_new_winner_is_caught_in_a_batched_product_too():
    """A frozen head that is given each sequence's last token multiplies that way."""
    weight = (0.1 * torch.randn(8192, 256) - 0.5).bfloat16()
    x = (1 + 0.3 * torch.randn(2, 1, 256)).bfloat16()
    scores = x.bmm(weight.T.expand(2, -1, -1))
    place = (1, 0, scores[1, 0].topk(5).indices[-1].item())
    with (
        checknn.checking(on_mismatch="repair", audit=0) as monitor,
        checknn.inject(monitor, "forward", place, add=4),
    ):
        assert_same_bits(x.bmm(weight.T.expand(2, -1, -1)), scores)
    assert [report.operator for report in monitor.reports] == ["aten::bmm"]

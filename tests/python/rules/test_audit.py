"""Errors that repeat, so that a second run proves nothing."""

import math
import time

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import checknn
import repeating
from helpers import assert_same_bits, assert_silent, broken_kernel, caught, twins
from planted import wrapped_kernel


def in_float32(change):
    def corrupt(result, *_operands):
        first = result[0] if isinstance(result, tuple) else result
        if first.dtype == torch.float32:
            change(first.detach().numpy())

    return corrupt


def nudge(values):
    values.flat[values.size // 2] += 0.01


@pytest.mark.parametrize(
    ("operator", "run"),
    [
        ("cumsum", lambda x: x.cumsum(1)),
        ("atan", torch.atan),
        (
            "upsample_bilinear2d",
            lambda x: F.interpolate(x[None, None], scale_factor=2, mode="bilinear"),
        ),
        ("linalg_vector_norm", lambda x: torch.linalg.vector_norm(x, dim=1)),
    ],
)
def test_an_operator_without_a_rule_is_doubted_once_and_its_bits_stand(operator, run, caplog):
    x = torch.randn(30, 40)
    with checknn.checking() as monitor:
        run(x)
    assert (monitor.doubts, monitor.stats.doubts) == ([], 0)
    with broken_kernel(operator, in_float32(nudge)):
        expected = run(x)
        with checknn.checking() as monitor:
            for _ in range(3):
                assert_same_bits(run(x), expected)
    (doubt,) = monitor.doubts
    assert (doubt.cause, doubt.operator, monitor.reports) == ("inaccurate", f"aten::{operator}", [])
    for detail in (
        "float32[",
        "with strides [",
        "threads",
        torch.__version__[:4],
        checknn.__version__,
    ):
        assert detail in doubt.message
    assert len(caplog.records) == 1


def test_strict_makes_a_doubt_a_fault_and_no_audit_finds_none():
    x = torch.randn(30, 40)
    expected = x.atan()
    with broken_kernel("atan", in_float32(nudge)):
        with caught("forward", "inaccurate"), checknn.checking(strict=True):
            x.atan()
        with checknn.checking(strict=True, on_mismatch="repair"):
            torch.testing.assert_close(x.atan(), expected)
        with checknn.checking(strict=True, audit=0) as monitor:
            x.atan()
    assert_silent(monitor)


def test_each_new_shape_is_audited_but_growing_sizes_keep_to_the_budget():
    in_float64 = []

    def count(result, *_operands):
        in_float64.append(result.dtype == torch.float64)

    with broken_kernel("atan", count), checknn.checking(audit=1e-9):
        for length in range(1, 1025):
            torch.ones(length).atan()
    assert 2 * 11 <= sum(in_float64) <= 2 * 4 * 11


def test_the_audit_comes_round_to_every_slice_of_a_large_result():
    x = torch.randn(3, 1 << 20)
    with (
        checknn.checking(audit=1) as monitor,
        checknn.inject(monitor, "forward", -1, add=0.01, operator="atan", persistent=True),
    ):
        x.atan()
        assert monitor.doubts == []
        for _ in range(400):
            if not monitor.doubts:
                time.sleep(0.02)  # The budget is a share of time.
                x.atan()
    assert monitor.doubts[0].locations == [(2, (1 << 20) - 1)]


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize(
    ("dtype", "share", "cause"),
    [(torch.bfloat16, 0.03, "persistent"), (torch.float32, 2e-4, "inaccurate")],
)
def test_a_small_repeating_error_in_a_product(converted, dtype, share, cause):
    layer, x = nn.Linear(1024, 512, dtype=dtype), torch.randn(32, 1024, dtype=dtype)
    error = share * layer(x).float().std().item()
    if converted:
        checknn.protect(layer)
    for index in torch.randint(32 * 512, (12,)).tolist():
        with checknn.checking(layer, on_mismatch="log") as monitor:
            monitor._restart_audit()
            before = monitor.stats
            with checknn.inject(layer, "forward", index, add=error, persistent=True):
                layer(x)
        assert monitor.stats.faults + monitor.stats.doubts == before.faults + before.doubts + 1
    assert (monitor.reports or monitor.doubts)[-1].cause == cause


def test_nan_inside_a_recurrent_cell():
    def overflow(values):
        values[3, 1, 2] = math.nan

    lstm, x = nn.LSTM(8, 16), torch.randn(5, 2, 8)
    with broken_kernel("mkldnn_rnn_layer", in_float32(overflow)), checknn.checking() as monitor:
        lstm(x)
    assert [doubt.operator for doubt in monitor.doubts] == ["aten::mkldnn_rnn_layer"]


def test_a_mask_that_is_always_wrong_is_a_fault():
    with checknn.checking() as monitor:
        fault = checknn.Injection(
            monitor, "forward", torch.Tensor.zero_, True, operator="bernoulli_"
        )
        with caught("forward", "persistent"), fault:
            F.dropout(torch.ones(100))


def test_a_cast_that_reads_a_view_from_the_wrong_offset():
    class Half(nn.Linear):
        def forward(self, input):
            return F.linear(input, self.weight[8:])

    def from_the_start(results):
        if results[0].dtype == torch.bfloat16 and results[0].shape == (8, 16):
            results[0].detach().copy_(model.weight.detach()[:8])

    _, model, _ = twins(Half(16, 16))
    broken = wrapped_kernel(torch.ops.aten._to_copy.default, from_the_start)
    with caught("forward", "persistent"), broken, torch.autocast("cpu"):
        model(torch.randn(4, 16))


def test_a_convolution_that_loses_a_tap():
    def without_a_tap(result, input, weight, *_geometry):
        result -= weight[None, :, 0, 0, 0, 0, None, None, None] * input[:, :1, :-2, :-2, :-2]

    _, model, _ = twins(nn.Conv3d(4, 8, 3))
    with caught("forward", "persistent"), broken_kernel("convolution", without_a_tap):
        model(torch.randn(2, 4, 6, 6, 6))


@pytest.mark.parametrize("name", repeating.MODELS)
def test_a_campaign_of_repeating_faults(name):
    result = repeating.measure(name, trials=40)
    harmful = [trial for trial in result.trials if trial.changed]
    assert result.false_alarms == {"checknn": 0}
    assert len(harmful) >= 5
    assert [trial for trial in harmful if not trial.detected] == []


def noticed(run, exact):
    """Whether PyTorch is far off, by NumPy's arithmetic, and whether checknn said so."""
    with checknn.checking(on_mismatch="log") as monitor:
        found = run().detach().double().numpy()
    is_far_off = not np.abs(found - exact).max() < 0.3 * np.sqrt(np.square(exact).mean())
    assert monitor.reports == []
    assert bool(monitor.doubts) == is_far_off
    return is_far_off


class TestDefectsOfPyTorch:
    """Each is doubted for as long as it is there, and only then."""

    def test_an_embeddings_gradient_stalls_in_bfloat16(self):
        def gradient(tokens):
            table = nn.Embedding(4, 16, dtype=torch.bfloat16)
            table(torch.arange(tokens) % 4).sum().backward()
            return table.weight.grad

        assert not noticed(lambda: gradient(64), np.full((4, 16), 16.0))
        noticed(lambda: gradient(8192), np.full((4, 16), 2048.0))

    @pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
    def test_group_norm_takes_its_variance_in_one_pass(self, layout):
        x = (100 + 0.06 * torch.randn(2, 8, 16, 16)).contiguous(memory_format=layout)
        groups = x.double().contiguous().numpy().reshape(2, 2, -1)
        exact = (groups - groups.mean(2, keepdims=True)) / np.sqrt(
            groups.var(2, keepdims=True) + 1e-5
        )
        is_far_off = noticed(lambda: nn.GroupNorm(2, 8)(x), exact.reshape(x.shape))
        assert layout == torch.channels_last or not is_far_off

    @pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
    def test_the_matrix_exponential_in_sixteen_bits(self, dtype):
        matrix = (0.3 * torch.randn(4, 4)).to(dtype)
        powers = [
            np.linalg.matrix_power(matrix.double().numpy(), n) / math.factorial(n)
            for n in range(20)
        ]
        is_far_off = noticed(lambda: torch.linalg.matrix_exp(matrix), sum(powers))
        assert dtype != torch.float32 or not is_far_off

    def test_a_mean_squared_error_overflows_in_float16(self):
        def loss(x):
            return F.mse_loss(torch.tensor([x, 0, 0]).half(), torch.zeros(3).half())

        assert not noticed(lambda: loss(30.0), np.float64(300))
        assert noticed(lambda: loss(300.0), np.float64(30000)) or torch.__version__ >= "2.14"

    def test_the_soft_margin_loss_overflows_in_float16(self):
        def loss(x):
            return F.soft_margin_loss(torch.tensor([x]).half(), torch.ones(1).half())

        assert not noticed(lambda: loss(-2.0), np.logaddexp(0, 2))
        assert noticed(lambda: loss(-12.0), np.logaddexp(0, 12)) or torch.__version__ >= "2.14"

    def test_the_gradient_of_grid_sampling_stalls_in_bfloat16(self):
        def gradient(side):
            voxel = torch.ones(1, 1, 1, 1, 1, dtype=torch.bfloat16, requires_grad=True)
            grid = torch.zeros(1, side, side, side, 3, dtype=torch.bfloat16)
            F.grid_sample(voxel, grid, align_corners=False).sum().backward()
            return voxel.grad

        assert not noticed(lambda: gradient(2), np.float64(2**3))
        noticed(lambda: gradient(16), np.float64(16**3))

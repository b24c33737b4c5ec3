"""A healthy vendor's kernels raise no alarm, and no work on a device goes unseen."""

import contextlib
import json
import os
import subprocess
import sys
import types

import pytest
import torch
import torch.nn.functional as F

import checknn
import habits
from checknn._commands.main import main
from checknn._compiled import hooks
from helpers import assert_same_bits, assert_silent, caught
from rigs import Trainer, mlp, on_host, transformer
from simulated import logged

aten = torch.ops.aten


def assert_quiet(monitor, unchecked=0):
    assert_silent(monitor, unchecked)
    assert monitor.doubts == []


def as_plain(work, calls=3, unchecked=0, **options):
    """Runs it some times, checked and not. `work()` makes a function that gives tensors."""
    torch.manual_seed(0)
    plain = work()
    expected = [on_host(plain()) for _ in range(calls)]
    torch.manual_seed(0)
    checked = work()
    with checknn.checking(**options) as monitor:
        found = [[each.clone() for each in checked()] for _ in range(calls)]
    for ours, theirs in zip(found, expected, strict=True):
        assert_same_bits(on_host(ours), theirs)
    assert_quiet(monitor, unchecked)
    return monitor


@contextlib.contextmanager
def spoiled(name, spoil):
    habits.spoilers[name] = spoil
    try:
        yield
    finally:
        del habits.spoilers[name]


@contextlib.contextmanager
def tf32():
    before, torch.backends.cuda.matmul.fp32_precision = (
        torch.backends.cuda.matmul.fp32_precision,
        "tf32",
    )
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


@pytest.mark.parametrize(
    "settings", [{}, {"amsgrad": True}, {"betas": (0.999, 0.99999), "lr": 1.0}]
)
def test_fused_adam_may_round_its_betas_first(device, settings):
    for seed in range(8):
        torch.manual_seed(seed)
        trainer = Trainer(device, *mlp(), fused=True, **settings).protect()
        trainer.run(3)
        assert_quiet(trainer.monitor)


@pytest.mark.parametrize("precision", [contextlib.nullcontext, tf32])
def test_a_steps_parities_keep_their_precision_under_tf32(device, precision):
    with precision():
        trainer = Trainer(device, *mlp(256)).protect()
        trainer.run(3)
        assert_quiet(trainer.monitor)
        with caught("update"), checknn.inject(trainer.model[0], "update", 3, add=1e-3):
            trainer.run()


@pytest.mark.parametrize(("error", "is_fault"), [(1e-3, False), (0.3, True)])
def test_a_step_that_is_slightly_off_everywhere_is_only_a_doubt(device, error, is_fault):
    trainer = Trainer(device, *mlp()).protect(on_mismatch="log")
    with checknn.Injection(trainer.model[0], "update", lambda weight: weight.mul_(1 + error)):
        trainer.run()
    assert (len(trainer.monitor.reports), len(trainer.monitor.doubts)) == (is_fault, not is_fault)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("rows", [8, 4096])
def test_tanhs_gradient_may_round_each_step(device, dtype, rows):
    def work():
        y, grad = (torch.randn(rows, 128).mul(3).tanh().to(device, dtype) for _ in range(2))
        return lambda: [aten.tanh_backward(grad, y)]

    as_plain(work)


@pytest.mark.parametrize(("error", "cause"), [(2e-3, "inaccurate"), (0.5, "persistent")])
def test_an_error_that_repeats_is_a_doubt_if_coarser_arithmetic_explains_it(device, error, cause):
    x = torch.randn(8, 64).to(device)
    with (
        checknn.checking(on_mismatch="log") as monitor,
        checknn.Injection(monitor, "forward", lambda y: y.mul_(1 + error), persistent=True),
    ):
        x.tanh()
    assert [report.cause for report in monitor.reports + monitor.doubts] == [cause]


@pytest.mark.parametrize("policy", ["raise", "repair"])
def test_sync_batch_norms_statistics_are_applied_once(device, policy):
    def work():
        means, running = torch.randn(3, 8).to(device), torch.rand(2, 8).to(device).unbind()
        return lambda: [
            *aten.batch_norm_gather_stats_with_counts(
                means, means, means, *running, 0.1, 1e-5, means
            ),
            *running,
        ]

    as_plain(work, on_mismatch=policy)


@pytest.mark.parametrize("state_bytes", [1 << 10, 1 << 25])
@pytest.mark.parametrize("policy", ["raise", "repair"])
def test_cudnns_dropout_state_and_reserve_move_once_and_it_is_not_reseeded(
    device, policy, state_bytes
):
    options = (2, 8, 0, 2, False, 0.5, True, policy == "repair", [])

    def work():
        x, dropout = torch.randn(4, 2, 8).to(device), torch.arange(64).byte().repeat(32).to(device)
        reserve = torch.ones(state_bytes, dtype=torch.uint8).to(device)

        def run():
            y = aten._cudnn_rnn(x, [x], 1, x, x, x, *options, dropout)[0]
            gradient = aten._cudnn_rnn_backward(
                x,
                [x],
                1,
                x,
                x,
                x,
                y,
                y,
                y if state_bytes > 1024 else None,
                y,
                *options,
                dropout,
                reserve,
                [True] * 4,
            )[0]
            return [y, gradient, F.dropout(x)]

        return run

    as_plain(work, on_mismatch=policy, unchecked=None)
    run, seedings = work(), torch.ops.simulated.seedings()
    with checknn.checking():
        run()
    assert torch.ops.simulated.seedings() == seedings


def test_rows_that_a_kernel_never_writes_are_no_fault_and_the_others_stay_checked(device):
    x, starts = torch.randn(12, 2, 8).to(device), torch.tensor([0, 9]).to(device)

    def attend():
        return aten._flash_attention_forward(x, x, x, starts, starts, 9, 9, 0.0, False, False)[0]

    monitor = as_plain(lambda: lambda: [attend()[:9]])
    with logged() as log, checknn.checking(monitor=monitor, audit=0):
        attend()
    assert log.waits == 1
    with (
        caught("forward"),
        checknn.checking(monitor=monitor),
        checknn.inject(monitor, "forward", 0, add=1.0),
    ):
        attend()


def test_a_scatter_may_let_any_repeated_index_win(device):
    target, places, values = (
        each.to(device) for each in (torch.zeros(8).long(), torch.arange(16) % 4, torch.arange(16))
    )
    with checknn.checking() as monitor:
        for _ in range(3):
            target.scatter(0, places, values)
    assert_quiet(monitor)
    with (
        caught("forward"),
        checknn.checking(monitor=monitor),
        checknn.inject(monitor, "forward", 1, add=100),
    ):
        target.scatter(0, places, values)


def test_one_flaky_stretch_does_not_weaken_an_operators_check_for_good(device):
    x, runs = torch.rand(64).to(device) + 1, iter(range(1, 99))

    def shake(result):
        result[0] += next(runs) * 2e-7

    with (
        checknn.checking(audit=0) as monitor,
        checknn.Injection(monitor, "forward", shake, persistent=True),
    ):
        x.digamma()
        checknn.synchronize()
    with checknn.checking(monitor=monitor, audit=0):
        for _ in range(20):
            x.digamma()
    assert_quiet(monitor)
    cleared = monitor.stats.cleared
    with checknn.checking(monitor=monitor, audit=0), checknn.inject(monitor, "forward", 0, bit=2):
        x.digamma()
    assert monitor.stats.cleared > cleared  # It is compared bit for bit again.


def in_new_process(program, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    prelude = "import torch, checknn, simulated; from rigs import *; device = simulated.load()\n"
    return subprocess.check_output(
        [sys.executable, "-c", prelude + program], env=environment, text=True
    )


def test_the_first_batch_norm_of_a_process_is_no_edit():
    program = """
import logging, sys
logging.basicConfig(stream=sys.stdout)
Trainer(device, *cnn()).protect().run(2)
"""
    assert in_new_process(program) == ""


def test_a_device_that_cannot_widen_bfloat16_is_checked_another_way():
    program = """
trainer = Trainer(device, *mlp(dtype=torch.bfloat16)).protect()
trainer.run(2)
print(trainer.monitor.stats.unchecked)
"""
    assert in_new_process(program, SIMULATED_BEFORE_AMPERE="1") == "0\n"


def test_an_operator_that_is_composite_on_the_cpu_is_checked_where_it_has_a_kernel():
    program = """
checknn.protect(torch.nn.Tanh())
library = torch.library.Library("aten", "IMPL")
library.impl("linear", lambda x, weight, bias=None: x @ weight.T, "PrivateUse1")
for x in (torch.ones(4, 4).to(device), torch.ones(4, 4)):
    with checknn.checking() as monitor, torch.inference_mode():
        torch.nn.functional.linear(x, x)
    print(*monitor.coverage().operators)
"""
    assert in_new_process(program) == "aten::linear\naten::mm\n"


def attention(device, length, dtype=torch.float32):
    inputs = [torch.randn(2, 2, length, 16).to(device, dtype).requires_grad_() for _ in range(3)]
    grad = torch.randn(2, 2, length, 16).to(device, dtype)

    def run():
        output = aten._scaled_dot_product_efficient_attention(*inputs, None, True, 0.0, True)[0]
        return [output, *torch.autograd.grad(output, inputs, grad)]

    return run


def rms_norm(device, length, dtype=torch.float32):
    inputs = [
        torch.randn(shape).to(device, dtype).requires_grad_() for shape in ((length, 64), (64,))
    ]

    def run():
        output = aten._fused_rms_norm(inputs[0], [64], inputs[1], 1e-6)[0]
        return [output, *torch.autograd.grad(output, inputs, output)]

    return run


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", [attention, rms_norm])
def test_operators_without_a_cpu_kernel_pass_their_audit(device, make, dtype):
    assert as_plain(lambda: make(device, 40, dtype)).stats.unaudited == 0


@pytest.mark.parametrize(
    ("name", "make", "length"),
    [
        ("_scaled_dot_product_efficient_attention", attention, 40),
        ("_scaled_dot_product_efficient_attention", attention, 520),
        ("_scaled_dot_product_efficient_attention_backward", attention, 40),
        ("_fused_rms_norm", rms_norm, 40),
        ("_fused_rms_norm_backward", rms_norm, 40),
    ],
)
def test_the_audit_doubts_such_a_kernel_that_is_always_wrong(device, name, make, length):
    run = make(device, length)
    for _ in range(20):  # On a busy machine an audit may be left out, which is counted.
        with spoiled(name, lambda result: result.mul_(1.1)), checknn.checking() as monitor:
            run()
        if monitor.doubts or not monitor.stats.unaudited:
            break
    assert monitor.doubts[0].operator == f"aten::{name}"


def test_a_view_counts_for_all_the_memory_that_it_keeps(device):
    before = checknn._C.set_most_kept_bytes(4 << 20)
    try:
        with checknn.checking(audit=0):
            torch.ops.simulated.take_peak_bytes()
            for _ in range(32):
                torch.empty(1 << 18, device=device)[:4].isnan()
            assert torch.ops.simulated.take_peak_bytes() < 8 << 20
    finally:
        checknn._C.set_most_kept_bytes(before)


def test_nothing_of_ours_stays_alive_in_a_cuda_graphs_pool(device):
    from torch._inductor import cudagraph_trees  # noqa: PLC0415

    trainer = Trainer(device, *transformer()).protect()
    assert cudagraph_trees._use_cuda_memory_pool_manager.__name__ == "use_pool_unchecked"
    trees = types.SimpleNamespace(_use_cuda_memory_pool_manager=contextlib.nullcontext)
    hooks._hook_cuda_graphs(trees)
    with (
        checknn.checking(monitor=trainer.monitor),
        trees._use_cuda_memory_pool_manager(),
        logged() as log,
    ):
        trainer.input @ trainer.model.layers[0].linear1.weight.detach().T
    assert [event.op for event in log] == ["mm"]
    assert trainer.monitor.stats.unchecked == 1


def test_the_self_test_trains_on_the_device_and_names_a_broken_kernel(capsys):
    words = ["selftest", "--device", "simulated", "--seconds", "0"]
    assert main([*words, "--json"]) == 0
    trials = json.loads(capsys.readouterr().out)["trials"]
    assert [
        (each["same_bits"], each["doubts"]) for each in trials if "LSTM" not in each["name"]
    ] == [(True, [])] * 11
    with spoiled("_fused_rms_norm", lambda result: result.mul_(1.5)):
        main(words)
    output = capsys.readouterr().out
    assert "doubt in 1 (forward): aten::_fused_rms_norm" in output
    assert "Screens for large tensors: ATen (Triton's are only for CUDA and ROCm)." in output

"""The self-test, through the command line."""

import json
import os
import signal
import subprocess
import sys
import threading

import pytest
import torch

from checknn._commands.main import main
from helpers import broken_kernel
from planted import followed_kernel

aten = torch.ops.aten
CORES = sorted(os.sched_getaffinity(0))
needs_two_cores = pytest.mark.skipif(len(CORES) < 2, reason="it compares cores")


def spoil(result, *_operands):
    first = result[0] if isinstance(result, tuple) else result
    if first.dtype == torch.float32:
        first.detach().numpy().flat[3] += 5


def test_the_self_test_passes_as_a_program():
    command = [sys.executable, "-m", "checknn", "selftest", "--seconds", "0.3", "--json"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    result = json.loads(done.stdout)
    assert (done.returncode, result["healthy"], result["blind"]) == (0, True, [])
    assert len(result["detectors"]) == 27
    assert [core["core"] for core in result["cores"] if core["checks"]] == sorted(
        os.sched_getaffinity(0)
    )
    assert done.stderr == ""


def test_the_self_test_names_the_core_that_fails_and_leaves_the_caller_alone(capsys):
    bad = max(os.sched_getaffinity(0))

    def on_one_core(result, *_operands):
        if os.sched_getaffinity(0) == {bad}:
            spoil(result)

    before = torch.get_rng_state(), torch.get_num_threads(), os.sched_getaffinity(0)
    with broken_kernel("_softmax", on_one_core):
        assert main(["selftest", "--seconds", "0"]) == 1
    output = capsys.readouterr().out
    assert output.count("FAILED") == 1
    assert f"Core {bad} FAILED. checknn: fault in softmax" in output
    assert torch.get_rng_state().equal(before[0])
    assert (torch.get_num_threads(), os.sched_getaffinity(0)) == before[1:]


def verdict(capsys, *words):
    code = main(["selftest", "--json", "--seconds", "0", *words])
    result = json.loads(capsys.readouterr().out)
    return code, [core["core"] for core in result["cores"] if core["faults"]], result


def on_last_core(corrupt):
    return lambda result, *_: corrupt(result) if os.sched_getaffinity(0) == {CORES[-1]} else None


@pytest.mark.parametrize(
    "operator",
    [
        aten.cumsum.default,
        aten.bernoulli_.float,
        aten.bmm.default,
        aten.native_batch_norm.default,
        aten._log_softmax.default,
        aten.native_group_norm_backward.default,
        aten.avg_pool2d.default,
    ],
    ids=str,
)
def test_a_kernel_that_is_always_wrong_on_one_core_names_it(operator, capsys):
    with followed_kernel(operator, on_last_core(spoil)):
        assert verdict(capsys)[:2] == (1, [CORES[-1]])


@needs_two_cores
def test_cores_must_draw_the_same_numbers(capsys):
    def toggle(mask):
        mask.numpy().flat[3] = 1 - mask.numpy().flat[3]

    with followed_kernel(aten.bernoulli_.float, on_last_core(toggle)):
        code, failing, result = verdict(capsys)
    assert (code, failing) == (1, CORES if len(CORES) == 2 else [CORES[-1]])
    assert "seeded work" in result["cores"][-1]["reports"][0]["message"]


@needs_two_cores
def test_a_kernel_that_is_wrong_only_on_many_threads_fails(capsys):
    with broken_kernel(
        "cumsum", lambda result, *_: spoil(result) if torch.get_num_threads() > 1 else None
    ):
        code, failing, result = verdict(capsys)
    assert (code, failing, result["all_threads"]["faults"]) == (1, [], 1)


def test_a_kernel_that_throws_is_a_finding(capsys):
    def throw(*_):
        raise RuntimeError("illegal instruction")

    with broken_kernel("cumsum", throw):
        code, failing, result = verdict(capsys)
    assert (code, failing, result["blind"]) == (1, CORES, [])
    assert "illegal instruction" in result["cores"][0]["reports"][0]["message"]


def test_ctrl_c_gives_a_partial_result(capsys):
    once = threading.Lock()

    def interrupt(*_):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with broken_kernel("cumsum", interrupt):
            code, _, result = verdict(capsys, "--seconds", "600")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (code, result["complete"], result["healthy"]) == (130, False, False)
    assert result["cores"][0]["checks"] > 0

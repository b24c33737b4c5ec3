"""Evidence and replay, through the command line."""

import json
import math
import os
import pickle
import resource
import signal
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn

import checknn
import fuzz
from checknn._commands.main import main
from helpers import assert_same_bits, broken_kernel, flip, mlp, results, twins
from planted import followed_kernel, memory_of

aten = torch.ops.aten


def spoil(result, *_operands):
    first = result[0] if isinstance(result, tuple) else result
    if first.dtype == torch.float32:
        first.detach().numpy().flat[3] += 5


def a_file(folder, **options):
    _, model, monitor = twins(on_mismatch="log", evidence=folder, **options)
    with checknn.inject(model[0], "forward", 3, add=1.0):
        model(torch.randn(8, 24))
    return Path(monitor.reports[0].evidence)


def test_a_fault_leaves_one_file_with_the_call_the_wrong_result_and_the_machine(tmp_path):
    plain, model, monitor = twins(on_mismatch="repair", evidence=tmp_path / "new")
    input = torch.randn(8, 24)
    model(input)
    assert not (tmp_path / "new").exists()
    with checknn.inject(model[0], "forward", (0, 3), value=9.0):
        model(input)
    (path,) = (tmp_path / "new").iterdir()
    assert monitor.reports[0].evidence == str(path)
    tensors = safetensors.torch.load_file(path)
    operands = [plain[0].bias, input, plain[0].weight.t()]
    assert_same_bits([tensors[f"operand {i}"] for i in range(3)], operands)
    assert tensors["wrong result"][0, 3] == 9
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    assert metadata["checknn_evidence"] == "1"
    assert json.loads(metadata["report"])["operator"] == "aten::addmm"
    assert json.loads(metadata["machine"])["torch"] in torch.__version__


def layer(module, shape):
    def run(monitor):
        checknn.protect(module, on_mismatch="log", evidence=monitor.evidence)
        results(module, torch.randn(shape))

    return run


def loose(function):
    def run(monitor):
        with checknn.checking(monitor=monitor):
            function(torch.randn(6, 9))

    return run


@pytest.mark.parametrize(
    ("kernel", "run"),
    [
        ("addmm", layer(nn.Linear(9, 8), (2, 3, 9))),
        ("mm", layer(nn.Linear(9, 8).requires_grad_(False), (6, 9))),
        ("convolution", layer(nn.Conv2d(2, 8, 3, stride=2), (2, 2, 9, 9))),
        ("tanh_backward", layer(nn.Tanh(), (6, 9))),
        ("native_layer_norm", loose(lambda x: F.layer_norm(x.t()[::2], (6,)))),
        ("cat", loose(lambda x: torch.cat([x, x[:1].expand(4, 9)]))),
        ("clamp_", loose(lambda x: x.clamp_(-math.inf, 0.5))),
        ("gelu", loose(lambda x: F.gelu(x, approximate="tanh"))),
        ("_log_softmax", loose(lambda x: x.log_softmax(0))),
    ],
)
def test_replay_tells_a_bad_machine_from_a_bad_kernel(kernel, run, tmp_path, capsys):
    monitor = checknn.Monitor("log")
    monitor.evidence = tmp_path
    with broken_kernel(kernel, spoil):
        run(monitor)
        path = str(min(tmp_path.iterdir()))
        assert main(["replay", path]) == 1
    assert "WRONG on this machine, in the very same way" in capsys.readouterr().out
    assert main(["replay", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["wrong"] is False


def test_a_fault_in_memory_leaves_a_report_with_nothing_to_replay(tmp_path, capsys):
    _, model, _ = twins(on_mismatch="log", evidence=tmp_path)
    flip(model[0].weight, (0, 0), 3)
    (report,) = checknn.scrub(model)
    assert main(["replay", report.evidence]) == 2
    assert "selftest" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["../../up", "a/b\\c\n\0", "层" * 300, '"; rm *'])
def test_a_layers_name_stays_text(name, tmp_path, capsys):
    model = nn.Sequential()
    model._modules[name] = nn.Linear(4, 4)
    checknn.protect(model, on_mismatch="log", evidence=tmp_path / "evidence")
    with checknn.inject(model[0], "forward", 0, add=1.0):
        model(torch.ones(2, 4))
    (path,) = (found for found in tmp_path.rglob("*") if found.is_file())
    assert path.parent == tmp_path / "evidence"
    assert main(["replay", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["report"]["layer"] == name


def test_the_folder_keeps_to_its_limit(tmp_path):
    _, model, monitor = twins(on_mismatch="log", evidence=tmp_path, evidence_limit=20_000)
    for _ in range(20):
        with checknn.inject(model[0], "forward", 3, add=1.0):
            model(torch.randn(8, 24))
    assert 15_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000
    assert "evidence_limit" in monitor.reports[-1].message


def test_a_full_disk_costs_the_evidence_and_not_the_run(tmp_path):
    plain, model, monitor = twins(on_mismatch="repair", evidence=tmp_path)
    input, limits = torch.randn(8, 24), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    monitor._mute()
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with checknn.inject(model[0], "forward", 3, add=1.0):
            output = model(input)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert_same_bits(output, plain(input))
    assert "No evidence could be kept" in monitor.reports[0].message
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_no_folder_for_evidence():
    with pytest.raises(ValueError, match="must be a folder"):
        checknn.protect(mlp(), evidence=__file__)


def rewritten(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | changes
    return safetensors.torch.save(safetensors.torch.load_file(path), metadata)


def call_of(operator):
    return json.dumps(
        {"operator": operator, "overload": "", "arguments": ["x"], "result": "output"}
    )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: b"", "truncated"),
        (lambda path: path.read_bytes()[:100], "truncated"),
        (lambda path: path.read_bytes()[:-1], "truncated"),
        (lambda path: b"PK\x03\x04" + bytes(100), "not in the safetensors format"),
        (lambda path: safetensors.torch.save({"a": torch.ones(1)}), "not checknn's evidence"),
        (lambda path: (1 << 40).to_bytes(8, "little") + b"{", "too large"),
        (lambda path: rewritten(path, checknn_evidence="2"), "later release"),
        (lambda path: rewritten(path, call="[1]"), "damaged"),
        (
            lambda path: rewritten(path, call=call_of("aten::_print")),
            "not an operator that checknn checks",
        ),
        (lambda path: rewritten(path, call=call_of("aten::no_such")), "cannot run it"),
    ],
)
def test_a_bad_file_gets_an_error_that_names_the_cause(damage, words, tmp_path, capsys):
    path = a_file(tmp_path)
    path.write_bytes(damage(path))
    assert main(["replay", str(path)]) == 2
    assert words in capsys.readouterr().err


def test_a_missing_or_vast_file(tmp_path, capsys):
    assert main(["replay", str(tmp_path / "none")]) == main(["replay", str(tmp_path)]) == 2
    path = a_file(tmp_path)
    os.truncate(path, 1 << 36)
    assert main(["replay", str(path)]) == 2
    assert "too large" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["selftest", "--seconds", "-1"],
        ["selftest", "--seconds", "nan"],
        ["selftest", "--device", "abacus"],
        ["selftest", "--device", "meta"],
        ["replay"],
        ["replay", "file", "--core", "100000"],
        ["replay", "file", "--repeat", "0"],
    ],
)
def test_bad_arguments_exit_with_two(arguments):
    with pytest.raises(SystemExit) as raised:
        main(arguments)
    assert raised.value.code == 2


def recorded(folder, operator, work, **options):
    """The evidence of a one-off fault in the operator's result."""
    with (
        checknn.checking(on_mismatch="log", evidence=folder, **options) as monitor,
        checknn.Injection(monitor, "forward", flip_first_byte, operator=operator),
    ):
        work()
    return monitor.reports[0].evidence


def flip_first_byte(result, *_operands):
    first = result[0] if isinstance(result, tuple) else result
    memory_of(first)[first.element_size() - 1] ^= 0x20


@pytest.mark.parametrize(
    ("operator", "work"),
    [
        (aten.bernoulli_.float, lambda: torch.empty(6, 9).bernoulli_(0.5)),
        (
            aten.normal_.default,
            lambda: torch.empty(6, 9).normal_(generator=torch.Generator().manual_seed(7)),
        ),
        (aten.cumsum.default, lambda: torch.randn(6, 9, dtype=torch.complex128).cumsum(1)),
        (aten.cumsum.default, lambda: torch.randn(6, 9, dtype=torch.complex64).conj().cumsum(1)),
        (aten.add_.Tensor, lambda: torch.randn(6, 9, dtype=torch.complex64).add_(2j)),
        (aten.cat.default, lambda: torch.cat([torch.randn(6, 9).to(torch.float8_e4m3fn).t()] * 2)),
        (
            aten._scaled_dot_product_flash_attention_for_cpu.default,
            lambda: F.scaled_dot_product_attention(*torch.randn(3, 1, 2, 8, 8)),
        ),
        (aten.exp.default, lambda: torch.empty(4096, 50257)[:, :8].zero_().exp()),
    ],
)
def test_replay_finds_a_kernel_that_is_still_broken(operator, work, tmp_path, capsys):
    path = recorded(tmp_path, operator.name().partition(".")[0], work)
    assert main(["replay", path]) == 0
    with followed_kernel(operator, flip_first_byte):
        assert main(["replay", path]) == 1
    assert "in the very same way" in capsys.readouterr().out


def test_replay_takes_the_recorded_threads_a_core_and_a_count(tmp_path, capsys):
    threads, core = torch.get_num_threads(), max(os.sched_getaffinity(0))
    torch.set_num_threads(5)
    try:
        path = recorded(tmp_path, "cumsum", lambda: torch.randn(6, 9).cumsum(1))
    finally:
        torch.set_num_threads(threads)

    def wrong_runs(is_struck, *words):
        with broken_kernel(
            "cumsum", lambda result, *_: flip_first_byte(result) if is_struck() else None
        ):
            main(["replay", path, "--json", *words])
        return json.loads(capsys.readouterr().out)["wrong_runs"]

    assert wrong_runs(lambda: torch.get_num_threads() == 5, "--repeat", "7") == 7
    assert wrong_runs(lambda: os.sched_getaffinity(0) == {core}, "--core", str(core)) == 3
    assert wrong_runs(lambda: False) == 0
    assert torch.get_num_threads() == threads


def test_a_doubt_is_no_verdict_on_the_machine(tmp_path, capsys):
    with broken_kernel("cumsum", spoil):
        with checknn.checking(on_mismatch="log", strict=True, evidence=tmp_path) as monitor:
            torch.randn(6, 9).cumsum(1)
        assert main(["replay", monitor.reports[0].evidence]) == 0
    assert "in doubt" in capsys.readouterr().out


def test_replay_takes_a_folder(tmp_path, capsys):
    recorded(tmp_path, "cumsum", lambda: torch.randn(6, 9).cumsum(1))
    _, model, _ = twins(on_mismatch="log", evidence=tmp_path)
    flip(model[0].weight, (0, 0), 3)
    checknn.scrub(model)
    damaged = a_file(tmp_path)
    assert main(["replay", str(tmp_path)]) == 0
    assert "2 of 3 files were replayed, and 0 are wrong" in capsys.readouterr().out
    os.truncate(damaged, 200)
    assert main(["replay", str(tmp_path)]) == 2
    capsys.readouterr()
    with broken_kernel("cumsum", flip_first_byte):
        assert main(["replay", str(tmp_path), "--json"]) == 1
    assert [file.get("wrong") for file in json.loads(capsys.readouterr().out)["files"]] == [
        True,
        None,
        None,
    ]


def as_released(path, change):
    """Without a checksum, and changed."""
    with safetensors.safe_open(path, "pt") as file:
        parts = {key: json.loads(file.metadata()[key]) for key in ("report", "machine", "call")}
    tensors = safetensors.torch.load_file(path)
    parts["machine"]["checknn"] = "0.1.0"
    change(parts, tensors)
    metadata = {key: json.dumps(part) for key, part in parts.items()}
    Path(path).write_bytes(safetensors.torch.save(tensors, metadata | {"checknn_evidence": "1"}))


def pooling_gradient():
    x = torch.randn(1, 1, 8, 8)
    y, indices = F.max_pool2d(x, 2, return_indices=True)
    aten.max_pool2d_with_indices_backward(y, x, [2, 2], [2, 2], [0, 0], [1, 1], False, indices)


def vast_index(_parts, tensors):
    tensors["operand 2"].view(-1)[3] ^= 1 << 40


def vast_size(parts, _tensors):
    parts["call"]["arguments"][0] = [100_000, 100_000]


@pytest.mark.parametrize(
    ("operator", "work", "change", "words"),
    [
        ("max_pool2d_with_indices_backward", pooling_gradient, vast_index, "crashed"),
        ("ones", lambda: torch.ones(4, 4), vast_size, "MiB, the limit"),
        ("ones", lambda: torch.ones(4, 4), lambda parts, _: parts.update(report=[]), "damaged"),
        ("ones", lambda: torch.ones(4, 4), lambda parts, _: parts.update(machine=3), "damaged"),
        (
            "normal_",
            lambda: torch.empty(9).normal_(),
            lambda parts, _: parts["call"].pop("generator"),
            "random",
        ),
    ],
)
def test_a_file_without_a_checksum_cannot_crash_or_mislead_replay(
    operator, work, change, words, tmp_path, capsys
):
    path = recorded(tmp_path, operator, work)
    as_released(path, change)
    assert main(["replay", path]) == 2
    assert words in capsys.readouterr().err


def test_the_folder_may_be_under_home_and_must_be_writable(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert a_file("~/faults").parent == tmp_path / "faults"
    with pytest.raises(ValueError, match="cannot be written in /proc"):
        checknn.protect(mlp(), evidence="/proc/faults")


def test_a_model_whose_folder_is_another_machines_still_opens(tmp_path):
    _, model, _ = twins(evidence=tmp_path / "there" / "faults")
    saved = pickle.dumps(model)
    (tmp_path / "there").touch()
    loaded = pickle.loads(saved)
    with checknn.checking(loaded):
        loaded(torch.randn(8, 24))


@pytest.mark.parametrize("reader", fuzz.READERS)
def test_a_damaged_file_gets_a_right_verdict_or_a_refusal(reader, tmp_path):
    assert fuzz.misreadings(reader, trials=300, seed=0, folder=tmp_path) == []

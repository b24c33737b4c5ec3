"""`checknn run`, on programs that know nothing of checknn."""

import datetime
import json
import os
import signal
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest

import checknn
from checknn._commands.main import main
from ranks import free_port

ROOT = Path(__file__).parents[3]
TRAINING = """
import hashlib, torch
from torch import nn

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(16, 32), nn.BatchNorm1d(32), nn.Tanh(), nn.Dropout())
        self.head = nn.Linear(32, 4)

    def forward(self, x):
        return self.head(self.body(x))

torch.manual_seed(0)
model = Net()
optimizer = torch.optim.AdamW(model.parameters())
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)

def step(model=model):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(torch.randn(8, 16)), torch.arange(8) % 4).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    scheduler.step()

def digest():
    values = torch.cat([each.detach().flatten() for each in model.parameters()])
    return hashlib.sha256(values.numpy().tobytes()).hexdigest()
"""
# A kernel that goes wrong once, behind PyTorch's back.
UPSET = """
import torch
from helpers import broken_kernel

def upset(name):
    def spoil(result, *_):
        first = result[0] if isinstance(result, tuple) else result
        first.detach().numpy().flat[3] += 5
    return broken_kernel(name, spoil, calls=[0])
"""


class Runner:
    def __init__(self, folder):
        self.folder = folder

    def write(self, *parts, name="train.py"):
        (self.folder / name).write_text("".join(map(textwrap.dedent, parts)))

    def python(self, *words, **variables):
        paths = os.pathsep.join(filter(None, sys.path))
        environment = os.environ | {
            "PYTHONPATH": paths,
            "GLOO_SOCKET_IFNAME": "lo",
            "TMPDIR": str(self.folder),
        }
        return subprocess.run(
            [sys.executable, *words],
            cwd=self.folder,
            env=environment | variables,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def run(self, *words, **variables):
        return self.python(
            "-m", "checknn", "run", "--reports", "reports.jsonl", *words, **variables
        )

    def reports(self, *keys):
        lines = map(json.loads, (self.folder / "reports.jsonl").read_text().splitlines())
        return [tuple(line[key] for key in keys) for line in lines]


@pytest.fixture
def runner(tmp_path):
    return Runner(tmp_path)


def test_a_program_sees_its_own_arguments_classes_output_bits_and_exit_code(runner):
    runner.write(
        """
        import os, pickle, sys
        assert "torch" not in sys.modules
        os.environ["OMP_NUM_THREADS"] = "1"
        """,
        TRAINING,
        """
        for _ in range(3):
            step()
        model.head.weight.data[0, 0] = 7
        step()
        print(__name__, sys.argv, sys.path, torch.get_num_threads(), digest())
        print(type(model.head) is nn.Linear, sorted(vars(model.head)))
        print(b"checknn" in pickle.dumps((model, optimizer)))
        sys.exit(3)
        """,
    )
    words = ["train.py", "--every", "2", "-m", "--help"]
    plain, checked = runner.python(*words), runner.run(*words)
    assert (checked.returncode, checked.stdout) == (3, plain.stdout)
    assert checked.stderr.endswith(" checks, 0 faults, 0 doubts, 0 unchecked.\n")
    assert checked.stderr.count("\n") == 1
    assert runner.reports() == []
    assert list(runner.folder.glob("checknn-run-*")) == []


def test_faults_anywhere_are_named_and_repaired(runner):
    runner.write(
        TRAINING,
        UPSET,
        """
        import contextlib, sys, threading
        from planted import flip_bit

        strikes = upset if sys.argv[1:] else lambda name: contextlib.nullcontext()
        step()
        for kernel in ("native_batch_norm", "_log_softmax", "tanh_backward"):
            with strikes(kernel):
                step()
        for tensor in (model.head.weight, optimizer.state[model.head.bias]["exp_avg"]):
            flip_bit(tensor, 1, 30) if sys.argv[1:] else None
            step()
        with strikes("cumsum"):
            thread = threading.Thread(target=lambda: print(torch.ones(8).cumsum(0)))
            thread.start()
            thread.join()
        print(digest())
        """,
    )
    checked = runner.run("train.py", "strike", CHECKNN_ON_MISMATCH="repair")
    assert (checked.returncode, checked.stdout) == (0, runner.python("train.py").stdout)
    assert runner.reports("layer", "stage", "repaired") == [
        ("body.1", "forward", True),
        ("the program", "forward", True),
        ("body.2", "backward", True),
        ("head", "weights", True),
        ("head", "weights", True),
        ("the program", "forward", True),
    ]
    assert datetime.datetime.fromisoformat(runner.reports("time")[0][0]).tzinfo is not None
    assert "6 faults (6 repaired)" in checked.stderr


@pytest.mark.parametrize(
    "ending", ["", "raise SystemExit(0)", "import os; log.flush(); os._exit(0)"]
)
def test_a_fault_that_stands_makes_the_exit_code_one_and_loses_no_output(runner, ending):
    runner.write(
        """
        import checknn, torch
        log, layer = open("log", "w"), torch.nn.Linear(2, 2)
        with checknn.inject(layer, "forward", 0, add=1.0):
            try:
                layer(torch.ones(2))
            except RuntimeError as error:
                log.write(type(error).__name__)
        """,
        ending,
    )
    checked = runner.run("train.py")
    assert checked.returncode == 1
    assert (runner.folder / "log").read_text() == "ParityError"
    assert "fault in Linear (forward)" in checked.stderr


@pytest.mark.parametrize("protects", [False, True])
def test_a_file_that_the_program_leaves_open_is_still_written(runner, protects):
    runner.write(
        """
        import torch
        log = open("log", "w")
        log.write("kept")

        class Layer(torch.nn.Linear):
            def forward(self, x):
                return super().forward(x)

        model = Layer(3, 3)
        optimizer = torch.optim.SGD(model.parameters())
        """,
        "import checknn; checknn.protect(model, optimizer)\n" * protects,
        "model(torch.ones(3)).sum().backward(); optimizer.step()",
    )
    (runner.python if protects else runner.run)("train.py")
    assert (runner.folder / "log").read_text() == "kept"


def test_odd_optimizers_and_modules_see_nothing_of_ours(runner):
    runner.write(
        """
        import dataclasses, pickle, torch
        from torch import nn

        @dataclasses.dataclass
        class Unhashable(nn.Module):
            def __post_init__(self):
                super().__init__()
                self.weight = nn.Parameter(torch.ones(3))

            def forward(self):
                return self.weight.square().sum()

        class Sharing(torch.optim.Optimizer):
            def __init__(self, inner):
                vars(self).update(vars(inner), inner=inner)

            def step(self):
                print("its own step")
                self.inner.step()

        class Plain(torch.optim.Optimizer):
            def step(self):
                self.state[model.weight] = model.weight.grad.clone()

        model = Unhashable()
        model().backward()
        torch.optim.SGD([model.weight], lr=0.1).step()
        inner = torch.optim.Adam([model.weight])
        inner.step()
        print(sorted(pickle.loads(pickle.dumps(vars(inner)))))
        inner.register_step_pre_hook(lambda _, args, kwargs: print(len(args), kwargs))
        for optimizer in (Sharing(inner), Plain([model.weight], {})):
            optimizer.step()
            optimizer.step()
        print(model.weight)
        """
    )
    checked = runner.run("train.py")
    assert (checked.returncode, checked.stdout) == (0, runner.python("train.py").stdout)


def test_a_weight_that_is_damaged_after_its_last_use_fails_the_run(runner):
    runner.write(
        TRAINING, "from planted import flip_bit; step(); flip_bit(model.head.weight, 1, 30)"
    )
    assert runner.run("--on-mismatch", "repair", "train.py").returncode == 1
    assert runner.reports("layer", "repaired") == [("head", False)]


def test_a_wrong_update_is_caught_at_the_first_step_and_the_option_beats_the_variable(runner):
    runner.write(TRAINING, UPSET, "with upset('addcdiv_'):\n    step()")
    checked = runner.run(
        "--on-mismatch=log", "--level", "layers", "train.py", CHECKNN_ON_MISMATCH="raise"
    )
    assert (checked.returncode, "Traceback" in checked.stderr) == (1, False)
    assert runner.reports("layer", "stage") == [("body.0", "update")]


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_data_loaders_workers_are_checked(runner, start):
    runner.write(
        UPSET,
        f"""
        class Rows(torch.utils.data.Dataset):
            def __len__(self):
                return 4

            def __getitem__(self, index):
                with upset("cumsum" if index == 3 else "cumprod"):
                    return torch.ones(200, 200).cumsum(0)

        if __name__ == "__main__":
            torch.ones(512, 512).exp()
            options = {{"num_workers": 2, "multiprocessing_context": {start!r}}}
            rows = torch.utils.data.DataLoader(Rows(), **options)
            print([int(row.sum()) for row in rows] == [4020000] * 4)
        """,
    )
    checked = runner.run("--on-mismatch", "log", "train.py")
    assert (checked.returncode, checked.stdout) == (1, "False\n")
    assert "in 3 processes, 1 fault (0 repaired)" in checked.stderr


def test_threads_that_only_a_check_started_do_not_hang_a_forked_child(runner):
    runner.write(
        """
        import os, torch
        torch.ones(30_000) * 2
        if os.fork() == 0:
            os._exit(int(torch.ones(1 << 20).exp().sum() < 0))
        print(os.wait()[1])
        """
    )
    assert runner.run("train.py").stdout == "0\n"


@pytest.mark.parametrize("is_outside", [False, True])
def test_under_torchrun_every_rank_is_checked_and_reports_to_one_file(runner, is_outside):
    runner.write(
        TRAINING,
        UPSET,
        """
        torch.distributed.init_process_group("gloo")
        replica = nn.parallel.DistributedDataParallel(model)
        for _ in range(10):
            with upset("addmm"):
                step(replica)
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
        """,
    )
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    ours = ["-m", "checknn", "run", "--on-mismatch", "repair", "--reports", "reports.jsonl"]
    done = runner.python(*(ours + launcher if is_outside else launcher + ours), "train.py")
    assert done.returncode == 0, done.stderr
    assert sorted(runner.reports("rank", "layer")) == [
        (rank, "module.body.0") for rank in (0, 1) for _ in range(10)
    ]
    assert done.stderr.count(" 0 unchecked.") == (1 if is_outside else 2)


def test_a_test_suite_fails_where_its_kernel_does(runner):
    runner.write(
        UPSET,
        """
        def test_sound():
            torch.ones(8).cumsum(0)

        def test_broken():
            with upset("cumsum"):
                torch.ones(8).cumsum(0)
        """,
        name="test_kernels.py",
    )
    checked = runner.run(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1"
    )
    assert (checked.returncode, "1 failed, 1 passed" in checked.stdout) == (1, True)
    assert runner.reports("test") == [("test_kernels.py::test_broken (call)",)]


def test_a_program_that_uses_checknn_itself_keeps_its_monitor(runner):
    runner.write(
        "import checknn",
        TRAINING,
        """
        step()
        with checknn.inject(model.head, "forward", 0, add=1.0):
            step()
        monitor = checknn.protect(model, optimizer, on_mismatch="repair")
        with checknn.inject(model.head, "weights", 0, bit=30):
            step()
        checknn.unprotect(model)
        step()
        print(len(monitor.reports))
        """,
    )
    checked = runner.run("--on-mismatch", "repair", "train.py")
    assert (checked.returncode, checked.stdout) == (0, "1\n")
    assert runner.reports("layer", "stage") == [("head", "forward"), ("head", "weights")]


def test_a_model_inside_a_compiled_function_is_named_and_guarded(runner):
    runner.write(
        TRAINING,
        """
        from planted import flip_bit
        compiled = torch.compile(lambda x: model(x), backend="aot_eager")
        with torch.no_grad():
            compiled(torch.randn(8, 16))
            flip_bit(model.head.weight, 1, 30)
            compiled(torch.randn(8, 16))
        """,
    )
    assert runner.run("--on-mismatch", "repair", "train.py").returncode == 0
    assert runner.reports("layer", "stage") == [("head", "weights")]


def test_a_program_without_torch_keeps_its_sitecustomize_and_its_signal(runner):
    runner.write("print('customised')", name="sitecustomize.py")
    runner.write("import os, signal, sys\nif sys.argv[1:]: os.kill(os.getpid(), signal.SIGTERM)")
    path = os.pathsep.join([str(runner.folder), *filter(None, sys.path)])
    checked = runner.run("train.py", PYTHONPATH=path, PYTHONUNBUFFERED="1")
    assert checked.stdout == "customised\n" * 2  # The command's own Python loads it too.
    assert "nothing was checked" in checked.stderr
    assert runner.run("train.py", "die").returncode == -signal.SIGTERM


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ([], "name a script"),
        (["none.py"], "no script"),
        (["--every", "0", __file__], "CHECKNN_EVERY cannot be '0': every must be 1 or more"),
        (["--audit", "much", __file__], "It takes SHARE"),
        (["--on-mismatch", "ignore", __file__], "raise|log|repair"),
        (["--code", "crc", __file__], "bch:"),
        (["--evidence", "/proc/faults", __file__], "cannot be written"),
        (["--reports", "/proc/reports", __file__], "cannot write reports"),
    ],
)
def test_bad_input_names_its_cure(words, cure, capsys):
    assert main(["run", *words]) == 2
    assert cure in capsys.readouterr().err


def test_the_version_is_the_same_everywhere(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert capsys.readouterr().out == f"checknn {version}\n"
    assert json.loads(checknn._C.describe_machine())["checknn"] == version != "0.1.0"

import importlib.util
import os

import pytest
import torch

import checknn
import simulated


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cpu",
        help="run only tests/python/backends, on this device: cuda, mps, simulated...",
    )
    parser.addoption(
        "--triton",
        action="store_true",
        help="give tensors of any size to Triton's screens, in all of tests/python/backends",
    )


def pytest_configure(config):
    if config.getoption("device") == "simulated":
        simulated.load()


def can_run_triton(device):
    if device == "simulated":
        return os.environ.get("TRITON_INTERPRET") == "1"
    return device.startswith("cuda") and importlib.util.find_spec("triton") is not None


def pytest_ignore_collect(collection_path, config):
    is_on_cpu = config.getoption("device") == "cpu"
    if collection_path.name.startswith("test_triton"):
        return not can_run_triton(config.getoption("device"))
    if collection_path.name.startswith("test_simulated"):
        return config.getoption("device") != "simulated"
    is_general = collection_path.is_file() and collection_path.parent.name != "backends"
    return (is_general and not is_on_cpu) or None


@pytest.fixture(scope="session")
def device(pytestconfig):
    return torch.empty(0, device=pytestconfig.getoption("device")).device


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=checknn._C.available_kernels())
def kernels(request):
    """Runs a test once with each set of kernels that this machine has."""
    checknn._C.select_kernels(request.param)
    yield request.param
    checknn._C.select_kernels(checknn._C.available_kernels()[0])

import pytest
import torch

import checknn


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=checknn._C.available_kernels())
def kernels(request):
    """Runs a test once with each set of kernels that this machine has."""
    checknn._C.select_kernels(request.param)
    yield request.param
    checknn._C.select_kernels(checknn._C.available_kernels()[0])

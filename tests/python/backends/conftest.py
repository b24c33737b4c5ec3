import collections
import contextlib

import pytest

import checknn
import fused


@pytest.fixture(scope="module")
def launches(device):
    """Triton's screens take tensors of any size. This counts their launches by kernel."""
    counts, launch = collections.Counter(), fused.launcher_for(device)

    def count_and_launch(kernel, *arguments):
        counts[kernel] += 1
        launch(kernel, *arguments)

    with fused.kernels(count_and_launch, least_bytes=0):
        assert checknn._C.describe_screens(device) == "Triton"
        yield counts
        assert checknn._C.describe_screens(device) == "Triton"


@pytest.fixture(autouse=True)
def _triton(request):
    if request.config.getoption("triton"):
        request.getfixturevalue("launches")


@pytest.fixture(autouse=True)
def _portable(device):
    """On the CPU too, these suites take the path that other devices take."""
    checknn._C.select_kernels("portable" if device.type == "cpu" else KERNELS)
    yield
    with contextlib.suppress(checknn.ParityError):
        checknn.synchronize()
    checknn._C.select_kernels(KERNELS)


KERNELS = checknn._C.available_kernels()[0]

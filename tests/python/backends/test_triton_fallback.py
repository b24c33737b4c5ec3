"""Triton's kernels must earn their place. Otherwise ATen's screens serve, after one warning."""

import pytest
import torch

import checknn
import fused
from helpers import assert_silent, caught
from rigs import Trainer, mlp

# Which argument of each kernel is one that it writes.
OUTPUTS = [
    ("take_checksums", 1),
    ("screen_elementwise", 8),
    ("encode_rows", 2),
    ("encode_rows", 3),
    ("screen_product", 6),
    ("screen_product", 7),
    ("encode_blocks", 6),
    ("encode_blocks", 7),
    ("encode_blocks", 8),
    ("compare_blocks", 5),
]


def assert_falls_back(device, caplog, reason):
    trainer = Trainer(device, *mlp(depth=1)).protect(audit=0)
    trainer.run(2)
    assert_silent(trainer.monitor)
    (warning,) = [each for each in caplog.messages if "Triton" in each]
    assert reason in warning
    assert checknn._C.describe_screens(device).startswith("ATen (")
    with caught("forward"), checknn.inject(trainer.model[0], "forward", 3, add=1.0):
        trainer.run()


@pytest.mark.parametrize(("broken", "output"), OUTPUTS)
def test_a_kernel_that_gives_zeros_fails_the_self_test(device, caplog, broken, output):
    def launch(kernel, *arguments):
        fused.launcher_for(device)(kernel, *arguments)
        if kernel == broken:
            arguments[output].zero_()

    with fused.kernels(launch, least_bytes=0):
        assert_falls_back(device, caplog, "self-test in Float failed")


@pytest.mark.parametrize("broken", sorted(dict(OUTPUTS)))
def test_a_variant_that_fails_to_compile_later(device, caplog, broken):
    has_passed = False

    def launch(kernel, *arguments):
        if has_passed and kernel == broken:
            raise RuntimeError("ptxas has crashed")
        fused.launcher_for(device)(kernel, *arguments)

    with fused.kernels(launch, least_bytes=0):
        x = torch.ones(3).to(device)
        with checknn.checking():
            x + 1
        has_passed = True
        assert_falls_back(device, caplog, f"{broken} failed: RuntimeError: ptxas has crashed")


def test_ctrl_c_ends_the_self_test_and_it_begins_again(device):
    interruptions = [KeyboardInterrupt()]
    kernels = []

    def launch(kernel, *arguments):
        if interruptions:
            raise interruptions.pop()
        kernels.append(kernel)
        fused.launcher_for(device)(kernel, *arguments)

    x = torch.ones(3).to(device)
    with fused.kernels(launch, least_bytes=0):
        with pytest.raises(KeyboardInterrupt), checknn.checking(audit=0):
            x + 1
        with checknn.checking(audit=0) as monitor:
            x + 1
    assert_silent(monitor)
    assert set(kernels) == set(dict(OUTPUTS))

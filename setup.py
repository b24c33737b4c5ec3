"""Drives the CMake build, and ties the package to the torch that it is compiled against."""

import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.resolve()
OLDEST_TORCH = (2, 13)


def torch_release(paths: list[str]) -> str | None:
    """Such as "2.13.0", if a torch that we support is installed under one of these paths."""
    for distribution in importlib.metadata.distributions(name="torch", path=paths):
        release = distribution.version.partition("+")[0]
        if tuple(map(int, release.split(".")[:2])) >= OLDEST_TORCH:
            return release
    return None


def torch_to_build_with() -> str:
    """An isolated build hides the user's torch. Ask for the same, so that pip keeps it."""
    release = torch_release([sysconfig.get_path("platlib")])
    return f"torch=={release}" if release else "torch>={}.{}".format(*OLDEST_TORCH)


def torch_to_run_with() -> str:
    release = torch_release(sys.path)
    return "torch=={}.{}.*".format(*release.split(".")) if release else torch_to_build_with()


class CMakeBuild(build_ext):
    def run(self) -> None:
        torch = importlib.util.find_spec("torch")
        if torch is None or torch.origin is None or shutil.which("cmake") is None:
            sys.exit("checknn needs torch and CMake to build: run `pip install torch cmake ninja`.")
        build = Path(self.build_temp).resolve()
        package = Path(self.get_ext_fullpath("checknn._C")).parent.resolve()
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(os.cpu_count()))
        configure = [
            *("--fresh", "-S", str(ROOT), "-B", str(build), "-DCHECKNN_PYTHON=ON"),
            f"-DCHECKNN_TORCH_ROOT={Path(torch.origin).parent}",
            f"-DPython_EXECUTABLE={sys.executable}",
            *(["-GNinja"] if shutil.which("ninja") else []),
        ]
        subprocess.run(["cmake", *configure], check=True)
        subprocess.run(["cmake", "--build", build, "--parallel", jobs], check=True)
        subprocess.run(["cmake", "--install", build, "--prefix", package, "--strip"], check=True)


setup(
    ext_modules=[Extension("checknn._C", sources=[])],
    cmdclass={"build_ext": CMakeBuild},
    setup_requires=[torch_to_build_with()],
    install_requires=[torch_to_run_with(), "tqdm", "safetensors"],
)

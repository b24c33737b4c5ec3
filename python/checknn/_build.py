"""Checks that the compiled library suits the installed torch, before anything loads it."""

from pathlib import Path

import torch

_CURE = "`pip install --no-build-isolation --force-reinstall --no-deps .` in checknn's source tree"


def _require_matching_torch() -> None:
    stamp = Path(__file__).with_name("lib") / "torch_version.txt"
    if not stamp.exists():
        raise ImportError(f"checknn's compiled library is missing. Build it with {_CURE}.")
    built_for = stamp.read_text().strip()
    if torch.__version__.split(".")[:2] != built_for.split("."):
        raise ImportError(
            f"checknn was built for torch {built_for}, but torch {torch.__version__} is installed. "
            f"Either run `pip install 'torch=={built_for}.*'`, or build checknn again with {_CURE}."
        )


_require_matching_torch()

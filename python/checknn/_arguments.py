"""Checks arguments before they reach C++, so that a wrong type gets a sentence."""

from typing import SupportsFloat, SupportsIndex


def require_text(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise TypeError(f"checknn: {name} must be a string, but got {type(value).__name__}")


def require_number(name: str, value: object, *, whole: bool = False) -> None:
    if not isinstance(value, SupportsIndex if whole else SupportsFloat):
        kind = "a whole number" if whole else "a number"
        raise TypeError(f"checknn: {name} must be {kind}, but got {type(value).__name__}")

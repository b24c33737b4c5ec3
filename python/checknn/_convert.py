"""Pickles of converted modules name a function under this path."""

from ._layers.convert import _new_checked

__all__ = ["_new_checked"]

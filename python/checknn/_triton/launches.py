"""Cuts each kernel's work into tiles, and launches it once.

Triton compiles a kernel anew for each shape of tile, so there are few. No GPU has tuned them.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .kernels import checksums, elementwise, products, steps

_TILE = 4096
# Enough to fill a large GPU several times. Each program ends with some atomic additions.
_MOST_PROGRAMS = 1024
# A list is padded to this length, so that one compiled kernel serves them all. It is `kMostListed`.
_LIST_LENGTH = 16
_OPTIONS = {"num_warps": 8, "enable_fp_fusion": True}
_FORMULAS = {
    name: getattr(elementwise, name.upper()).value
    for name in ("affine", "product", "quotient", "rectifier", "step", "series")
}


def _tiles(count: int, size: int) -> int:
    return -(-count // size)


def _padded(items: Sequence[Any]) -> tuple[Any, ...]:
    return (*items, *[items[0]] * (_LIST_LENGTH - len(items)))


def _grid_for(lengths: list[int]) -> tuple[int, int]:
    return min(_tiles(max(lengths), _TILE), _MOST_PROGRAMS), len(lengths)


def _width_for(columns: int) -> int:
    return 64 if columns <= 256 else 512


def _strides(tensor: Tensor | None) -> tuple[int, ...] | None:
    return None if tensor is None else tensor.stride()


def take_checksums(vectors: list[Tensor], tally: Tensor) -> None:
    lengths = [vector.numel() for vector in vectors]
    pack = tuple if len(vectors) == 1 else _padded
    checksums.take_checksums[_grid_for(lengths)](
        pack(vectors), pack(lengths), tally, _TILE, **_OPTIONS
    )


def screen_elementwise(
    formula: str,
    x: Tensor,
    y: Tensor | None,
    result: Tensor,
    first_position: int,
    table: Tensor | None,
    factors: list[float],
    margin: list[float],
    tally: Tensor,
) -> None:
    """The tensors have the same four dimensions."""
    outermost, size_1, size_2, columns = result.shape
    rows = outermost * size_1 * size_2
    width = _TILE if rows == 1 else _width_for(columns)
    tiles = _tiles(rows, _TILE // width) * _tiles(columns, width)
    elementwise.screen_elementwise[(min(tiles, _MOST_PROGRAMS),)](
        _FORMULAS[formula],
        *(x, y, result, x.stride(), _strides(y), result.stride()),
        *(rows, size_1, size_2, columns, first_position),
        *(table, tuple(factors), tuple(margin), tally, _TILE // width, width),
        **_OPTIONS,
    )


def _rows_for(*columns: int) -> int:
    return 64 if _width_for(max(columns)) == 64 else 16


def encode_rows(right: Tensor, code: Tensor, encoded: Tensor, tally: Tensor) -> None:
    batches, rows, columns = right.shape
    height = _rows_for(columns)
    products.encode_rows[(batches * _tiles(rows, height),)](
        *(right, right.stride(), rows, columns, code, encoded, tally, height, _width_for(columns)),
        **_OPTIONS,
    )


def screen_product(
    left: Tensor,
    result: Tensor,
    addend: Tensor | None,
    encoded: Tensor,
    code: Tensor,
    numbers: list[float],
    syndromes: Tensor,
    limits: Tensor,
    tally: Tensor,
) -> None:
    batches, rows, depth = left.shape
    columns = result.size(2)
    height = _rows_for(depth, columns)
    products.screen_product[(batches * _tiles(rows, height),)](
        *(left, result, addend, left.stride(), result.stride(), _strides(addend)),
        *(rows, depth, columns, encoded, code, tuple(numbers), syndromes, limits, tally),
        *(height, _width_for(depth), _width_for(columns)),
        **_OPTIONS,
    )


def encode_blocks(
    xs: list[Tensor],
    ys: list[Tensor],
    start: int,
    code: Tensor,
    formula: str,
    factors: list[float],
    encodings: Tensor,
    row_sums: Tensor,
    column_sums: Tensor,
) -> None:
    """The vectors lie end to end, from `start` on, in a flat buffer that is never made."""
    lengths = [x.numel() for x in xs]
    starts = list(itertools.accumulate(lengths[:-1], initial=start))
    steps.encode_blocks[_grid_for(lengths)](
        *(_padded(xs), _padded(ys) if ys else None, _padded(starts), _padded(lengths)),
        *(encodings.size(-1), code, tuple(factors), encodings, row_sums, column_sums),
        *(formula, _TILE // steps.BLOCK.value),
        **_OPTIONS,
    )


def compare_blocks(
    parities: list[Tensor],
    norms: list[Tensor],
    weights: list[float],
    errors: list[float],
    floor: float,
    ratios: Tensor,
) -> None:
    blocks = _TILE // steps.PARITIES.value
    steps.compare_blocks[(_tiles(ratios.numel(), blocks),)](
        *(tuple(parities), tuple(norms), tuple(weights), tuple(errors)),
        *(floor, ratios.numel(), ratios, blocks),
        **_OPTIONS,
    )

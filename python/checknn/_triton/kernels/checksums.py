"""The sums that guard a result at rest."""

import triton
import triton.language as tl

from .values import pick


@triton.jit
def no_checksums() -> tl.tuple:
    zero = tl.full((), 0, tl.int64)
    return zero, zero, zero


@triton.jit
def add_checksums(sums: tl.tuple, values: tl.tensor, positions: tl.tensor) -> tl.tuple:
    """The three sums of ``backends/value_sums.h``. They are the same in any order."""
    if values.dtype.primitive_bitwidth == 8:
        narrow = values.to(tl.uint8, bitcast=True).to(tl.uint32)
    elif values.dtype.primitive_bitwidth == 16:
        narrow = values.to(tl.uint16, bitcast=True).to(tl.uint32)
    elif values.dtype.primitive_bitwidth == 32:
        narrow = values.to(tl.uint32, bitcast=True).to(tl.int64)
    else:
        narrow = values
    bits, unsigned = narrow.to(tl.int64), positions.to(tl.uint32)
    weights = (unsigned * (2 * unsigned + 1)).to(tl.int64)
    return (
        sums[0] + tl.sum(narrow).to(tl.int64),  # No tile has 2¹⁶ values.
        sums[1] + tl.sum(bits * weights),
        sums[2] + tl.sum(bits * bits),
    )


@triton.jit
def store_checksums(target: tl.tensor, sums: tl.tuple) -> None:
    for i in tl.static_range(3):
        tl.atomic_add(target + i, sums[i], sem="relaxed")


@triton.jit
def take_checksums(
    vectors: tl.tuple, lengths: tl.tuple, tally: tl.tensor, TILE: tl.constexpr
) -> None:
    number = tl.program_id(1)
    vector = pick(vectors, number)
    length = pick(lengths, number)
    sums = no_checksums()
    for first in range(tl.program_id(0) * TILE, length, tl.num_programs(0) * TILE):
        positions = first + tl.arange(0, TILE)
        sums = add_checksums(sums, tl.load(vector + positions, positions < length, 0), positions)
    store_checksums(tally + 4 * number, sums)

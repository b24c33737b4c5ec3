"""The parities of a matrix product."""

import triton
import triton.language as tl

from .checksums import add_checksums, no_checksums, store_checksums
from .values import INFINITY, widen


@triton.jit
def _rows_of_program(all_rows: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    down = tl.cdiv(all_rows, ROWS)
    rows = tl.program_id(0) % down * ROWS + tl.arange(0, ROWS)
    return tl.program_id(0) // down, rows, rows < all_rows


@triton.jit
def _project(
    matrices: tl.tensor,
    strides: tl.tuple,
    place: tl.tuple,
    all_columns: tl.tensor,
    factors: tl.tensor,
    checksums: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tuple:
    """Multiplies some rows by the first two of three columns of factors. Gives those products, the
    rows' sums of squares, and the sum of the third column."""
    batch, rows, has_row = place
    first, second = tl.zeros(rows.shape, tl.float32), tl.zeros(rows.shape, tl.float32)
    squares, third = tl.zeros(rows.shape, tl.float32), tl.full((), 0, tl.float32)
    sums = no_checksums()
    for start in range(0, all_columns, COLUMNS):
        columns = start + tl.arange(0, COLUMNS)
        has_column = columns < all_columns
        offsets = batch * strides[0] + rows[:, None] * strides[1] + columns[None, :] * strides[2]
        stored = tl.load(matrices + offsets, has_row[:, None] & has_column[None, :], 0)
        sums = add_checksums(sums, stored, offsets)
        values = widen(stored)
        first += tl.sum(values * tl.load(factors + 3 * columns, has_column, 0)[None, :], 1)
        second += tl.sum(values * tl.load(factors + 3 * columns + 1, has_column, 0)[None, :], 1)
        third += tl.sum(tl.load(factors + 3 * columns + 2, has_column, 0))
        squares += tl.sum(values * values, 1)
    store_checksums(checksums, sums)
    return first, second, squares, third


@triton.jit
def encode_rows(
    right: tl.tensor,
    strides: tl.tuple,
    all_rows: tl.tensor,
    all_columns: tl.tensor,
    code: tl.tensor,
    encoded: tl.tensor,
    tally: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """BΓᵀ, and beside it each row's sum of squares."""
    place = _rows_of_program(all_rows, ROWS)
    batch, rows, has_row = place
    found = _project(right, strides, place, all_columns, code, tally + 4, COLUMNS)
    for i in tl.static_range(3):
        tl.store(encoded + 3 * (batch * all_rows + rows) + i, found[i], has_row)


@triton.jit
def screen_product(
    left: tl.tensor,
    result: tl.tensor,
    addend: tl.tensor,
    left_strides: tl.tuple,
    result_strides: tl.tuple,
    addend_strides: tl.tuple,
    all_rows: tl.tensor,
    depth: tl.tensor,
    all_columns: tl.tensor,
    encoded: tl.tensor,
    code: tl.tensor,
    numbers: tl.tuple,
    syndromes: tl.tensor,
    limits: tl.tensor,
    tally: tl.tensor,
    ROWS: tl.constexpr,
    DEPTH: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Compares CΓᵀ with αA(BΓᵀ) + βSΓᵀ."""
    alpha, beta, per_result, per_operands, floor = numbers
    place = _rows_of_program(all_rows, ROWS)
    batch, rows, has_row = place
    predicted = _project(
        left, left_strides, place, depth, encoded + 3 * batch * depth, tally + 4, DEPTH
    )
    observed = _project(result, result_strides, place, all_columns, code, tally + 8, COLUMNS)
    first, second = observed[0] - alpha * predicted[0], observed[1] - alpha * predicted[1]
    # A wild result must not hide behind its own size.
    sizes = tl.where(observed[2] < INFINITY, tl.sqrt_rn(observed[2]), 0.0)
    sizes += per_operands * tl.sqrt_rn(predicted[2]) * tl.sqrt_rn(predicted[3])
    if addend is not None:
        added = _project(addend, addend_strides, place, all_columns, code, tally + 12, COLUMNS)
        first, second = first - beta * added[0], second - beta * added[1]
        sizes += tl.abs(beta) * tl.sqrt_rn(added[2])
    # Scaled, so that the squares neither overflow nor vanish.
    scale = tl.abs(first) + tl.abs(second)
    first, second = tl.div_rn(first, scale), tl.div_rn(second, scale)
    syndrome = tl.where(scale == 0, 0.0, scale * tl.sqrt_rn(first * first + second * second))
    tl.store(syndromes + batch * all_rows + rows, syndrome, has_row)
    tl.store(limits + batch * all_rows + rows, floor + per_result * sizes, has_row)

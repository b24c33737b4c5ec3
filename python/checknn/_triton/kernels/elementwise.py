"""Compares a result with a formula of its operands, or with a second run."""

import triton
import triton.language as tl

from .checksums import add_checksums, no_checksums, store_checksums
from .values import INFINITY, widen

AFFINE = tl.constexpr(0)
PRODUCT = tl.constexpr(1)
QUOTIENT = tl.constexpr(2)
RECTIFIER = tl.constexpr(3)
STEP = tl.constexpr(4)
SERIES = tl.constexpr(5)

LARGEST = tl.constexpr(3.4028234663852886e38)


@triton.jit
def _series(table: tl.tensor, x: tl.tensor, per_unit: tl.tensor, reach: tl.tensor) -> tl.tensor:
    """The cubic of the nearest segment. With no reach, there is only one."""
    inside = tl.where(x > -reach, tl.where(x < reach, x, reach), -reach)
    segment = tl.floor(inside * per_unit + 0.5)
    terms = table + 4 * (segment + reach * per_unit).to(tl.int32)
    h = x - segment / per_unit
    return tl.load(terms) + h * (
        tl.load(terms + 1) + h * (tl.load(terms + 2) + h * tl.load(terms + 3))
    )


@triton.jit
def _expect(
    formula: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    table: tl.tensor,
    factors: tl.tuple,
    margin: tl.tuple,
) -> tl.tuple:
    """What the results should be, and how far from it they may."""
    a, b, c = factors
    relative, per_input, absolute, floor, _ = margin
    if table is not None:
        x = tl.where(tl.abs(x) == INFINITY, tl.where(x > 0, LARGEST, -LARGEST), x)
        expected = y * _series(table, x, a, b)
        allowed = relative * tl.abs(expected) + tl.abs(y) * (per_input * tl.abs(x) + absolute)
    elif formula == AFFINE:
        expected = a * x + (b * y + c)
        allowed = relative * tl.abs(a) * tl.abs(x) + relative * tl.abs(b) * tl.abs(y)
        allowed += relative * tl.abs(c)
    else:
        if formula == PRODUCT:
            expected = x * y
        elif formula == QUOTIENT:
            expected = tl.div_rn(x, y)
        elif formula == RECTIFIER:
            expected = tl.where(x <= 0, 0.0, x)
        else:
            expected = tl.where(x <= 0, 0.0, y)
        allowed = relative * tl.abs(expected)
    return expected, allowed + floor


@triton.jit
def _is_rightly_wild(
    x: tl.tensor,
    result: tl.tensor,
    expected: tl.tensor,
    allowed: tl.tensor,
    largest: tl.tensor,
    IS_SERIES: tl.constexpr,
) -> tl.tensor:
    """The result's type may overflow where float32 does not. A series need not be infinite or NaN
    in the same way as its function."""
    rounded = tl.where(tl.abs(expected) + allowed > largest, expected * INFINITY, expected)
    if IS_SERIES:
        is_right = ~(tl.abs(result) < INFINITY) & ~(
            (tl.abs(rounded) < INFINITY) & (tl.abs(x) < INFINITY)
        )
    else:
        is_right = (result == rounded) | ((result != result) & (expected != expected))
    return is_right


@triton.jit
def _offsets(outer: tl.tuple, columns: tl.tensor, strides: tl.tuple) -> tl.tensor:
    rows = outer[0] * strides[0] + outer[1] * strides[1] + outer[2] * strides[2]
    return rows[:, None] + columns[None, :] * strides[3]


@triton.jit(do_not_specialize=["formula", "all_rows", "size_1", "size_2", "first_position"])
def screen_elementwise(
    formula: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    result: tl.tensor,
    x_strides: tl.tuple,
    y_strides: tl.tuple,
    result_strides: tl.tuple,
    all_rows: tl.tensor,
    size_1: tl.tensor,
    size_2: tl.tensor,
    all_columns: tl.tensor,
    first_position: tl.tensor,
    table: tl.tensor,
    factors: tl.tuple,
    margin: tl.tuple,
    tally: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Counts the results that are not formula(x, y). Integers are compared with x, bit for bit."""
    across = tl.cdiv(all_columns, COLUMNS)
    wrong = tl.full((), 0, tl.int64)
    x_sums, y_sums, result_sums = no_checksums(), no_checksums(), no_checksums()
    for tile in range(tl.program_id(0), tl.cdiv(all_rows, ROWS) * across, tl.num_programs(0)):
        rows = tile // across * ROWS + tl.arange(0, ROWS)
        columns = tile % across * COLUMNS + tl.arange(0, COLUMNS)
        inside = (rows < all_rows)[:, None] & (columns < all_columns)[None, :]
        outer = (rows // size_2 // size_1, rows // size_2 % size_1, rows % size_2)

        x_offsets = _offsets(outer, columns, x_strides)
        xs = tl.load(x + x_offsets, inside, 0)
        x_sums = add_checksums(x_sums, xs, x_offsets)
        result_offsets = _offsets(outer, columns, result_strides)
        results = tl.load(result + result_offsets, inside, 0)
        result_sums = add_checksums(result_sums, results, first_position + result_offsets)
        if y is None:
            ys = tl.full((ROWS, COLUMNS), 1, tl.float32)
        else:
            y_offsets = _offsets(outer, columns, y_strides)
            ys = tl.load(y + y_offsets, inside, 0)
            y_sums = add_checksums(y_sums, ys, y_offsets)

        if results.dtype.is_int():
            wrong += tl.sum((results != xs).to(tl.int32))
        else:
            found = widen(results)
            expected, allowed = _expect(formula, widen(xs), widen(ys), table, factors, margin)
            is_far = ~(tl.abs(found - expected) < allowed) & inside
            if tl.sum(is_far.to(tl.int32)) > 0:
                is_right = _is_rightly_wild(
                    widen(xs), found, expected, allowed, margin[4], table is not None
                )
                wrong += tl.sum((is_far & ~is_right).to(tl.int32))
    tl.atomic_add(tally, wrong, mask=wrong > 0, sem="relaxed")
    store_checksums(tally + 4, x_sums)
    store_checksums(tally + 8, result_sums)
    if y is not None:
        store_checksums(tally + 12, y_sums)

"""Each kernel reads its tensors once, for a screen and for their checksums together.

Offsets are 32-bit, since larger tensors are not sent here. No float is added atomically, so a
kernel gives the same bits each time. A tally is zero at first: ``backends/fused_screens.cpp`` has
its layout.
"""

import triton
import triton.language as tl

AFFINE = tl.constexpr(0)
PRODUCT = tl.constexpr(1)
QUOTIENT = tl.constexpr(2)
RECTIFIER = tl.constexpr(3)
STEP = tl.constexpr(4)
SERIES = tl.constexpr(5)

INFINITY = tl.constexpr(float("inf"))
LARGEST = tl.constexpr(3.4028234663852886e38)
BLOCK = tl.constexpr(256)  # `kFlatWidth` and `WordSums::kRowWords`.
PARITIES = tl.constexpr(4)


@triton.jit
def _widen(values: tl.tensor) -> tl.tensor:
    """To float32. A shift keeps bfloat16's subnormals, which a conversion may not."""
    if values.dtype == tl.bfloat16:
        wide = (values.to(tl.uint16, bitcast=True).to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    else:
        wide = values.to(tl.float32)
    return wide


@triton.jit
def _no_checksums() -> tl.tuple:
    zero = tl.full((), 0, tl.int64)
    return zero, zero, zero


@triton.jit
def _add_checksums(sums: tl.tuple, values: tl.tensor, positions: tl.tensor) -> tl.tuple:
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
def _store_checksums(target: tl.tensor, sums: tl.tuple) -> None:
    for i in tl.static_range(3):
        tl.atomic_add(target + i, sums[i], sem="relaxed")


@triton.jit
def _pick(items: tl.tuple, number: tl.tensor) -> tl.tensor:
    picked = items[0]
    for i in tl.static_range(1, len(items)):
        if number == i:
            picked = items[i]
    return picked


@triton.jit
def take_checksums(
    vectors: tl.tuple, lengths: tl.tuple, tally: tl.tensor, TILE: tl.constexpr
) -> None:
    number = tl.program_id(1)
    vector = _pick(vectors, number)
    length = _pick(lengths, number)
    sums = _no_checksums()
    for first in range(tl.program_id(0) * TILE, length, tl.num_programs(0) * TILE):
        positions = first + tl.arange(0, TILE)
        sums = _add_checksums(sums, tl.load(vector + positions, positions < length, 0), positions)
    _store_checksums(tally + 4 * number, sums)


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
    x_sums, y_sums, result_sums = _no_checksums(), _no_checksums(), _no_checksums()
    for tile in range(tl.program_id(0), tl.cdiv(all_rows, ROWS) * across, tl.num_programs(0)):
        rows = tile // across * ROWS + tl.arange(0, ROWS)
        columns = tile % across * COLUMNS + tl.arange(0, COLUMNS)
        inside = (rows < all_rows)[:, None] & (columns < all_columns)[None, :]
        outer = (rows // size_2 // size_1, rows // size_2 % size_1, rows % size_2)

        x_offsets = _offsets(outer, columns, x_strides)
        xs = tl.load(x + x_offsets, inside, 0)
        x_sums = _add_checksums(x_sums, xs, x_offsets)
        result_offsets = _offsets(outer, columns, result_strides)
        results = tl.load(result + result_offsets, inside, 0)
        result_sums = _add_checksums(result_sums, results, first_position + result_offsets)
        if y is None:
            ys = tl.full((ROWS, COLUMNS), 1, tl.float32)
        else:
            y_offsets = _offsets(outer, columns, y_strides)
            ys = tl.load(y + y_offsets, inside, 0)
            y_sums = _add_checksums(y_sums, ys, y_offsets)

        if results.dtype.is_int():
            wrong += tl.sum((results != xs).to(tl.int32))
        else:
            found = _widen(results)
            expected, allowed = _expect(formula, _widen(xs), _widen(ys), table, factors, margin)
            is_far = ~(tl.abs(found - expected) < allowed) & inside
            if tl.sum(is_far.to(tl.int32)) > 0:
                is_right = _is_rightly_wild(
                    _widen(xs), found, expected, allowed, margin[4], table is not None
                )
                wrong += tl.sum((is_far & ~is_right).to(tl.int32))
    tl.atomic_add(tally, wrong, mask=wrong > 0, sem="relaxed")
    _store_checksums(tally + 4, x_sums)
    _store_checksums(tally + 8, result_sums)
    if y is not None:
        _store_checksums(tally + 12, y_sums)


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
    sums = _no_checksums()
    for start in range(0, all_columns, COLUMNS):
        columns = start + tl.arange(0, COLUMNS)
        has_column = columns < all_columns
        offsets = batch * strides[0] + rows[:, None] * strides[1] + columns[None, :] * strides[2]
        stored = tl.load(matrices + offsets, has_row[:, None] & has_column[None, :], 0)
        sums = _add_checksums(sums, stored, offsets)
        values = _widen(stored)
        first += tl.sum(values * tl.load(factors + 3 * columns, has_column, 0)[None, :], 1)
        second += tl.sum(values * tl.load(factors + 3 * columns + 1, has_column, 0)[None, :], 1)
        third += tl.sum(tl.load(factors + 3 * columns + 2, has_column, 0))
        squares += tl.sum(values * values, 1)
    _store_checksums(checksums, sums)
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


@triton.jit
def _store_parities(
    values: tl.tensor, code: tl.tensor, target: tl.tensor, all_blocks: tl.tensor, inside: tl.tensor
) -> None:
    for i in tl.static_range(PARITIES):
        row = tl.load(code + i * BLOCK + tl.arange(0, BLOCK))
        tl.store(target + i * all_blocks, tl.sum(values * row[None, :], 1), inside)
    tl.store(target + PARITIES * all_blocks, tl.sum(tl.abs(values), 1) / BLOCK**0.5, inside)


@triton.jit
def _sum_words(
    vector: tl.tensor, length: tl.tensor, first: tl.tensor, target: tl.tensor, BLOCKS: tl.constexpr
) -> tl.tensor:
    """For ``backends/word_sums.h``: stores the rows' sums, and gives the columns'. The values have
    just been read, so their words come from the cache."""
    PER_WORD: tl.constexpr = 32 // vector.dtype.element_ty.primitive_bitwidth
    rows = first // PER_WORD + tl.arange(0, BLOCKS // PER_WORD)
    inside = rows < length // (BLOCK * PER_WORD)
    offsets = rows[:, None] * BLOCK + tl.arange(0, BLOCK)[None, :]
    words = tl.load(vector.to(tl.pointer_type(tl.int32)) + offsets, inside[:, None], 0)
    tl.store(target + rows, tl.sum(words, 1), inside)
    return tl.sum(words, 0)


@triton.jit(do_not_specialize=["all_blocks"])
def encode_blocks(
    xs: tl.tuple,
    ys: tl.tuple,
    starts: tl.tuple,
    lengths: tl.tuple,
    all_blocks: tl.tensor,
    code: tl.tensor,
    factors: tl.tuple,
    encodings: tl.tensor,
    row_sums: tl.tensor,
    column_sums: tl.tensor,
    FORMULA: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    """For a step: the parities and word sums of x and y, and the parities of formula(x, y)."""
    number = tl.program_id(1)
    x, length, start = _pick(xs, number), _pick(lengths, number), _pick(starts, number) // BLOCK
    x_columns, y_columns = tl.zeros((BLOCK,), tl.int32), tl.zeros((BLOCK,), tl.int32)
    if ys is not None:
        y = _pick(ys, number)
    apart = (PARITIES + 1) * all_blocks
    for first in range(tl.program_id(0) * BLOCKS, length // BLOCK, tl.num_programs(0) * BLOCKS):
        blocks = first + tl.arange(0, BLOCKS)
        inside = blocks < length // BLOCK
        offsets = blocks[:, None] * BLOCK + tl.arange(0, BLOCK)[None, :]
        target = encodings + start + blocks
        x_values = _widen(tl.load(x + offsets, inside[:, None], 0))
        _store_parities(x_values, code, target, all_blocks, inside)
        x_columns += _sum_words(x, length, first, row_sums + start, BLOCKS)
        if ys is not None:
            y_values = _widen(tl.load(y + offsets, inside[:, None], 0))
            _store_parities(y_values, code, target + 2 * apart, all_blocks, inside)
            y_columns += _sum_words(y, length, first, row_sums + all_blocks + start, BLOCKS)
        if FORMULA == "square":
            _store_parities(x_values * x_values, code, target + apart, all_blocks, inside)
        elif FORMULA == "quotient":
            quotients = tl.div_rn(x_values, factors[0] * tl.sqrt_rn(y_values) + factors[1])
            _store_parities(quotients, code, target + apart, all_blocks, inside)
    columns = column_sums + 2 * BLOCK * number + tl.arange(0, BLOCK)
    tl.atomic_add(columns, x_columns, sem="relaxed")
    if ys is not None:
        tl.atomic_add(columns + BLOCK, y_columns, sem="relaxed")


@triton.jit(do_not_specialize=["all_blocks"])
def compare_blocks(
    parities: tl.tuple,
    norms: tl.tuple,
    weights: tl.tuple,
    errors: tl.tuple,
    floor: tl.tensor,
    all_blocks: tl.tensor,
    ratios: tl.tensor,
    BLOCKS: tl.constexpr,
) -> None:
    """A step's prediction less what it left, for each block, as a share of its threshold."""
    blocks = tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS)
    inside = blocks < all_blocks
    offsets = tl.arange(0, PARITIES)[:, None] * all_blocks + blocks[None, :]
    syndromes = tl.zeros((PARITIES, BLOCKS), tl.float32)
    thresholds = tl.zeros((BLOCKS,), tl.float32) + floor
    for i in tl.static_range(len(parities)):
        syndromes += weights[i] * tl.load(parities[i] + offsets, inside[None, :], 0)
        thresholds += errors[i] * tl.load(norms[i] + blocks, inside, 0)
    tl.store(ratios + blocks, tl.div_rn(tl.sum(tl.abs(syndromes), 0), thresholds), inside)

"""The parities of an optimizer's step."""

import triton
import triton.language as tl

from .values import pick, widen

BLOCK = tl.constexpr(256)  # `kFlatWidth` and `WordSums::kRowWords`.
PARITIES = tl.constexpr(4)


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
    x, length, start = pick(xs, number), pick(lengths, number), pick(starts, number) // BLOCK
    x_columns, y_columns = tl.zeros((BLOCK,), tl.int32), tl.zeros((BLOCK,), tl.int32)
    if ys is not None:
        y = pick(ys, number)
    apart = (PARITIES + 1) * all_blocks
    for first in range(tl.program_id(0) * BLOCKS, length // BLOCK, tl.num_programs(0) * BLOCKS):
        blocks = first + tl.arange(0, BLOCKS)
        inside = blocks < length // BLOCK
        offsets = blocks[:, None] * BLOCK + tl.arange(0, BLOCK)[None, :]
        target = encodings + start + blocks
        x_values = widen(tl.load(x + offsets, inside[:, None], 0))
        _store_parities(x_values, code, target, all_blocks, inside)
        x_columns += _sum_words(x, length, first, row_sums + start, BLOCKS)
        if ys is not None:
            y_values = widen(tl.load(y + offsets, inside[:, None], 0))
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

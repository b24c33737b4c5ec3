"""What the kernels share."""

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))


@triton.jit
def widen(values: tl.tensor) -> tl.tensor:
    """To float32. A shift keeps bfloat16's subnormals, which a conversion may not."""
    if values.dtype == tl.bfloat16:
        wide = (values.to(tl.uint16, bitcast=True).to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    else:
        wide = values.to(tl.float32)
    return wide


@triton.jit
def pick(items: tl.tuple, number: tl.tensor) -> tl.tensor:
    picked = items[0]
    for i in tl.static_range(1, len(items)):
        if number == i:
            picked = items[i]
    return picked

"""Dividing work into the tiles of programs."""

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Int, Tile

WARP = 32
# The same for kernels: the threads of a program that is one warp.
LANES = fixed(WARP)


def blocks(count: int, block: int) -> int:
    """How many blocks hold ``count``. The size of a block may be a constant that is ``fixed`` for kernels."""
    return -(-count // int(block))


def padded(count: int, least: int = 1) -> int:
    """The side of a tile that holds ``count``: a power of two."""
    return max(1 << (count - 1).bit_length(), least)


@helper
def own_block(count: Int, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """Where each item has ``blocks(count, BLOCK)`` programs: this one's item, in 64 bits, and its indices in that."""
    parts = (count + BLOCK - 1) // BLOCK
    return (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts * BLOCK + tl.arange(0, BLOCK)

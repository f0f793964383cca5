"""Dividing work into the tiles of programs."""

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import INTERPRETED, helper
from torchdesc._backends.gpu.shared.types import Int, Tile

WARP = 32


def widened(lanes: int, factor: int = 32) -> int:
    """The size of a tile. The interpreter takes as long for a large tile as for a small one, so it gets larger ones."""
    return lanes * factor if INTERPRETED else lanes


def blocks(count: int, block: int) -> int:
    return -(-count // block)


def padded(count: int, least: int = 1) -> int:
    """The side of a tile that holds ``count``: a power of two."""
    return max(1 << (count - 1).bit_length(), least)


@helper
def own_block(count: Int, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """Where each item has ``blocks(count, BLOCK)`` programs: this one's item, in 64 bits, and its indices in that."""
    parts = (count + BLOCK - 1) // BLOCK
    return (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts * BLOCK + tl.arange(0, BLOCK)

"""The pixels that have given ranks, without a sort. A program bisects for a few ranks of one patch."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import ordered_bits
from torchdesc._backends.gpu.shared.runtime import BACKEND, Int, Pointer, blocks, kernel, launch, own_block, padded
from torchdesc._base.tables import constant
from torchdesc._primitives.ranks import pixels_at_ranks

MAX_PIXELS = 4096


@kernel
def _select(
    patches: Pointer,
    pixels: Pointer,
    ranks: Pointer,
    found: Pointer,
    area: Int,
    count: Int,
    wanted: Int,
    RANKS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    patch, which = own_block(wanted, RANKS)
    which = which[:, None]
    index, rank = tl.arange(0, PIXELS)[None, :], tl.load(ranks + which, which < wanted, 0)
    values = tl.load(patches + patch * area + tl.load(pixels + index, index < count, 0))
    keys = tl.where(index < count, ordered_bits(values), 0x7FFFFFFF)
    # The highest key that at most ``rank`` others lie below, from its sign to its last bit.
    key = tl.where(tl.sum((keys < 0).to(tl.int32), 1, keep_dims=True) <= rank, 0, -0x80000000)
    for bit in range(31):
        higher = key + (0x40000000 >> bit)
        key = tl.where(tl.sum((keys < higher).to(tl.int32), 1, keep_dims=True) <= rank, higher, key)
    among_equals = rank - tl.sum((keys < key).to(tl.int32), 1, keep_dims=True)
    position = tl.sum((tl.cumsum((keys == key).to(tl.int32), 1) <= among_equals).to(tl.int32), 1, keep_dims=True)
    tl.store(found + patch * wanted + which, tl.load(pixels + position), which < wanted)


@BACKEND.forward(pixels_at_ranks, accepts=lambda pixels, **_: len(pixels) <= MAX_PIXELS)
def find_ranks(patches: Tensor, pixels: Tensor, ranks: tuple[int, ...]) -> Tensor:
    found, span = pixels_at_ranks.like(patches, pixels, ranks), padded(len(pixels), 128)
    together, sizes = (
        min(MAX_PIXELS // span, 16),
        {"area": patches.shape[-1] ** 2, "count": len(pixels), "wanted": len(ranks)},
    )
    pointers = patches, pixels, constant(ranks, pixels, torch.int32), found
    launch(_select, len(patches) * blocks(len(ranks), together), *pointers, **sizes, RANKS=together, PIXELS=span)
    return found

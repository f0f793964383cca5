"""The pixels that have given ranks, without a sort. One warp bisects for one rank of one patch."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import ordered_bits
from torchdesc._backends.gpu.shared.registers import zero_like
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import WARP, blocks
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.liop.ranks import pixels_at_ranks
from torchdesc._types.tables import constant

MAX_PIXELS = 4096
_LANES = fixed(4 * WARP)
_LAST_KEY = fixed(0x7FFFFFFF)


@helper
def _count_up_to(keys: Tiles, limit: Tile) -> Tile:
    counts = tl.full(keys[0].shape, 0, tl.int32)
    for part in tl.static_range(len(keys)):
        counts += (keys[part] <= limit).to(tl.int32)
    return tl.sum(counts)


@kernel(warps=1)
def _select(
    patches_ptr: Pointer,  # (N,area)
    pixels_ptr: Pointer,  # (count,)
    ranks_ptr: Pointer,  # (wanted,)
    found_ptr: Pointer,  # (N,wanted)
    area: Int,
    count: Int,
    wanted: Int,
    PARTS: tl.constexpr,
) -> None:
    """The patch stays in registers as integer keys. A range of keys is halved until it holds one pixel or value."""
    patch_ptr = patches_ptr + (tl.program_id(0) // wanted).to(tl.int64) * area
    rank = tl.load(ranks_ptr + tl.program_id(0) % wanted)
    keys: Tiles = ()
    lows = tl.full((_LANES,), _LAST_KEY, tl.int32)
    highs = tl.full((_LANES,), -_LAST_KEY, tl.int32)
    for part in tl.static_range(PARTS):
        index = part * _LANES + tl.arange(0, _LANES)
        # Places beyond the end read the first pixel, and then get the last key, which leaves every rank as it is.
        key = ordered_bits(tl.load(patch_ptr + tl.load(pixels_ptr + index, mask=index < count, other=0).to(tl.int32)))
        keys += (tl.where(index < count, key, _LAST_KEY),)
        lows = tl.minimum(lows, keys[part])
        highs = tl.maximum(highs, tl.where(index < count, key, -_LAST_KEY))

    # The wanted key lies from ``low`` to ``high``. ``below`` keys lie before that range, and ``reached`` up to its end.
    low, high = tl.min(lows), tl.max(highs)
    below = zero_like(rank)
    reached = count
    while (reached - below > 1) & (low < high):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        up_to_middle = _count_up_to(keys, middle)
        if up_to_middle > rank:
            high = middle
            reached = up_to_middle
        else:
            low = middle + 1
            below = up_to_middle

    # Equal keys rank by their index, so the pixels within the range are counted off in order.
    for part in tl.static_range(PARTS):
        is_within = ((keys[part] >= low) & (keys[part] <= high)).to(tl.int32)
        within = tl.sum(is_within)
        if (below <= rank) & (rank < below + within):
            place = tl.sum((tl.cumsum(is_within, 0) <= rank - below).to(tl.int32))
            tl.store(found_ptr + tl.program_id(0), tl.load(pixels_ptr + part * _LANES + place))
        below += within


def _accepts(pixels: Tensor, **_: Any) -> bool:
    return len(pixels) <= MAX_PIXELS


@BACKEND.forward(pixels_at_ranks, _accepts, variant=lambda pixels, **_: {"pooled": len(pixels)})
def find_ranks(patches: Tensor, pixels: Tensor, ranks: tuple[int, ...]) -> Tensor:
    found = pixels_at_ranks.like(patches, pixels, ranks)
    _select[found.numel()](
        patches_ptr=patches,
        pixels_ptr=pixels,
        ranks_ptr=constant(ranks, pixels, torch.int32),
        found_ptr=found,
        area=patches.shape[-1] ** 2,
        count=len(pixels),
        wanted=len(ranks),
        PARTS=blocks(len(pixels), _LANES),
    )
    return found

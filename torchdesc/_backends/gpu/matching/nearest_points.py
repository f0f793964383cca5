"""The nearest few points. One warp takes a query, and goes through the points a block at a time."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.keys import NOBODY, key_of, slot_of
from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES, WARP, blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._primitives.matching.nearest_points import PER_PLACE, distinct_matches, nearest_points

_BLOCK = fixed(8 * WARP)
_OWN_SLOTS = fixed(8)
_OTHER_SLOTS = fixed(256)
_PER_PLACE = fixed(PER_PLACE)


@helper
def _keys(x: Tile, y: Tile, points_ptr: Pointer, valid_ptr: Pointer, slot: Tile, length: Int) -> Tile:
    """Of the points in these slots, by their squared distance from ``(x, y)``."""
    takes_part = tl.load(valid_ptr + slot, mask=slot < length, other=0) != 0
    dx = x - tl.load(points_ptr + 6 * slot + 2, mask=takes_part, other=INF)
    dy = y - tl.load(points_ptr + 6 * slot + 5, mask=takes_part, other=INF)
    return key_of(dx * dx + dy * dy, slot)


@kernel(warps=1)
def _search(
    queries_ptr: Pointer,  # (B,slots,2,3)
    asks_ptr: Pointer,  # (B,slots)
    points_ptr: Pointer,  # (B,length,2,3)
    valid_ptr: Pointer,  # (B,length)
    found_ptr: Pointer,  # (B,slots,count)
    slots: Int,
    length: Int,
    count: Int,
) -> None:
    """The best keys so far lie sorted along the warp. Of each block, only keys below the last are inserted."""
    query = tl.program_id(0).to(tl.int64)
    x = tl.load(queries_ptr + 6 * query + 2)
    y = tl.load(queries_ptr + 6 * query + 5)
    start = query // slots * length
    rank = tl.arange(0, LANES)
    best = tl.full((LANES,), NOBODY, tl.int64)
    bound = tl.full((), NOBODY, tl.int64)
    searched = tl.where(tl.load(asks_ptr + query) != 0, length, 0)
    for first in range(0, searched, _BLOCK):
        keys = _keys(x, y, points_ptr + 6 * start, valid_ptr + start, first + tl.arange(0, _BLOCK), length)
        least = tl.min(keys)
        while least < bound:
            before = tl.gather(best, tl.maximum(rank - 1, 0), 0)
            best = tl.where(best < least, best, tl.where((rank == 0) | (before < least), least, before))
            bound = tl.max(tl.where(rank < count, best, 0))
            keys = tl.where(keys == least, NOBODY, keys)
            least = tl.min(keys)
    tl.store(found_ptr + query * count + rank, slot_of(best), mask=rank < count)


@BACKEND.forward(nearest_points, accepts=lambda count, **_: count <= WARP)
def forward(queries: Tensor, asks: Tensor, points: Tensor, valid: Tensor, count: int) -> Tensor:
    found = nearest_points.like(queries, count)
    images, slots = asks.shape
    _search[images * slots](
        queries_ptr=queries,
        asks_ptr=asks,
        points_ptr=points,
        valid_ptr=valid,
        found_ptr=found,
        slots=slots,
        length=points.shape[1],
        count=count,
    )
    return found


@kernel
def _mark_distinct(
    frames_ptr: Pointer,  # (B,slots,2,3)
    partners_ptr: Pointer,  # (B,slots)
    is_distinct_ptr: Pointer,  # (B,slots)
    slots: Int,
) -> None:
    """A program counts, for each of a few slots, the earlier matches at its place."""
    image, own = own_block(slots, _OWN_SLOTS)
    frames_ptr += 6 * image * slots
    partners_ptr += image * slots
    is_matched = tl.load(partners_ptr + own, mask=own < slots, other=-1) >= 0
    x = tl.load(frames_ptr + 6 * own + 2, mask=is_matched, other=0.0)[:, None]
    y = tl.load(frames_ptr + 6 * own + 5, mask=is_matched, other=0.0)[:, None]
    earlier = tl.full((_OWN_SLOTS, _OTHER_SLOTS), 0, tl.int32)
    for first in range(0, tl.minimum(tl.max(own), slots), _OTHER_SLOTS):
        other = first + tl.arange(0, _OTHER_SLOTS)[None, :]
        counts = tl.load(partners_ptr + other, mask=other < slots, other=-1) >= 0
        is_here = x == tl.load(frames_ptr + 6 * other + 2, mask=counts, other=INF)
        is_here &= y == tl.load(frames_ptr + 6 * other + 5, mask=counts, other=INF)
        earlier += (is_here & (other < own[:, None])).to(tl.int32)
    tl.store(is_distinct_ptr + image * slots + own, is_matched & (tl.sum(earlier, 1) < _PER_PLACE), mask=own < slots)


@BACKEND.forward(distinct_matches)
def distinct(frames: Tensor, partners: Tensor) -> Tensor:
    is_distinct = distinct_matches.like(partners)
    images, slots = partners.shape
    _mark_distinct[images * blocks(slots, _OWN_SLOTS)](
        frames_ptr=frames, partners_ptr=partners, is_distinct_ptr=is_distinct, slots=slots
    )
    return is_distinct

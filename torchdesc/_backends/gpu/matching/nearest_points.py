"""The nearest few points. One warp takes a query, and goes through the points a block at a time."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.keys import NOBODY, key_of, slot_of
from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, helper, kernel, launch
from torchdesc._backends.gpu.shared.tiling import WARP, widened
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._primitives.matching.nearest_points import nearest_points

_LANES = widened(8 * WARP)


@helper
def _keys(x: Tile, y: Tile, points_ptr: Pointer, valid_ptr: Pointer, slot: Tile, length: Int) -> Tile:
    """Of the points in these slots, by their squared distance from ``(x, y)``."""
    takes_part = tl.load(valid_ptr + slot, mask=slot < length, other=0) != 0
    dx = x - tl.load(points_ptr + 2 * slot, mask=takes_part, other=INF)
    dy = y - tl.load(points_ptr + 2 * slot + 1, mask=takes_part, other=INF)
    return key_of(dx * dx + dy * dy, slot)


@kernel
def _search(
    queries_ptr: Pointer,  # (B,slots,2)
    points_ptr: Pointer,  # (B,length,2)
    valid_ptr: Pointer,  # (B,length)
    found_ptr: Pointer,  # (B,slots,count)
    slots: Int,
    length: Int,
    count: Int,
    KEPT: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The best keys so far lie sorted along the warp. Of each block, only keys below the last are inserted."""
    query = tl.program_id(0).to(tl.int64)
    x = tl.load(queries_ptr + 2 * query)
    y = tl.load(queries_ptr + 2 * query + 1)
    start = query // slots * length
    rank = tl.arange(0, KEPT)
    best = tl.full((KEPT,), NOBODY, tl.int64)
    bound = tl.full((), NOBODY, tl.int64)
    for first in range(0, length, LANES):
        keys = _keys(x, y, points_ptr + 2 * start, valid_ptr + start, first + tl.arange(0, LANES), length)
        least = tl.min(keys)
        while least < bound:
            before = tl.gather(best, tl.maximum(rank - 1, 0), 0)
            best = tl.where(best < least, best, tl.where((rank == 0) | (before < least), least, before))
            bound = tl.max(tl.where(rank < count, best, 0))
            keys = tl.where(keys == least, NOBODY, keys)
            least = tl.min(keys)
    tl.store(found_ptr + query * count + rank, slot_of(best), mask=rank < count)


@BACKEND.forward(nearest_points, accepts=lambda count, **_: count <= WARP)
def forward(queries: Tensor, points: Tensor, valid: Tensor, count: int) -> Tensor:
    found = nearest_points.like(queries, count)
    images, slots, _ = queries.shape
    sizes = {"slots": slots, "length": points.shape[1], "count": count}
    pointers = dict(queries_ptr=queries, points_ptr=points, valid_ptr=valid, found_ptr=found)
    launch(_search, images * slots, **pointers, **sizes, KEPT=WARP, LANES=_LANES, num_warps=1)
    return found

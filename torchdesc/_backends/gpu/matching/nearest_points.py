"""The nearest few points. One warp takes a query, and goes through the points a block at a time."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    WARP,
    Int,
    Pointer,
    Tile,
    fixed,
    helper,
    kernel,
    launch,
    widened,
)
from torchdesc._primitives.matching.nearest_points import nearest_points

_LANES = widened(8 * WARP)
_NOBODY = fixed(2**63 - 1)


@helper
def _keys(x: Tile, y: Tile, points: Pointer, valid: Pointer, slot: Tile, length: Int) -> Tile:
    """The squared distance above the slot, so that the least key is the nearest, with ties going to the lowest slot."""
    takes_part = tl.load(valid + slot, slot < length, 0) != 0
    dx, dy = x - tl.load(points + 2 * slot, takes_part, INF), y - tl.load(points + 2 * slot + 1, takes_part, INF)
    squared = dx * dx + dy * dy
    return tl.where(squared < INF, (squared.to(tl.int32, bitcast=True).to(tl.int64) << 32) | slot, _NOBODY)


@kernel
def _search(
    queries: Pointer,
    points: Pointer,
    valid: Pointer,
    found: Pointer,
    slots: Int,
    length: Int,
    count: Int,
    KEPT: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The best keys so far lie sorted along the warp. Of each block, only keys below the last are inserted."""
    query = tl.program_id(0).to(tl.int64)
    x, y = tl.load(queries + 2 * query), tl.load(queries + 2 * query + 1)
    start, rank = query // slots * length, tl.arange(0, KEPT)
    best, bound = tl.full((KEPT,), _NOBODY, tl.int64), tl.full((), _NOBODY, tl.int64)
    for first in range(0, length, LANES):
        keys = _keys(x, y, points + 2 * start, valid + start, first + tl.arange(0, LANES), length)
        least = tl.min(keys)
        while least < bound:
            before = tl.gather(best, tl.maximum(rank - 1, 0), 0)
            best = tl.where(best < least, best, tl.where((rank == 0) | (before < least), least, before))
            bound = tl.max(tl.where(rank < count, best, 0))
            keys = tl.where(keys == least, _NOBODY, keys)
            least = tl.min(keys)
    tl.store(found + query * count + rank, tl.where(best == _NOBODY, -1, best & 0xFFFFFFFF), rank < count)


@BACKEND.forward(nearest_points, accepts=lambda count, **_: count <= WARP)
def forward(queries: Tensor, points: Tensor, valid: Tensor, count: int) -> Tensor:
    found, (images, slots, _) = nearest_points.like(queries, count), queries.shape
    sizes = {"slots": slots, "length": points.shape[1], "count": count}
    launch(_search, images * slots, queries, points, valid, found, **sizes, KEPT=WARP, LANES=_LANES, num_warps=1)
    return found

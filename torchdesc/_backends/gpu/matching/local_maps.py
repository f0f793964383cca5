"""Local affine maps. A program is one warp, which owns one keypoint and gives each lane one of its neighbours.

A fit is a dozen sums over the neighbours. Within a warp those are shuffles, and need no shared memory.
Points are tuples ``(x, y)`` and matrices ``(xx, xy, yx, yy)``. The formulas are in ``_primitives/shared/plane.py``.
"""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.frames import entries_of, is_like, load_frame, minus, times_inverse
from torchdesc._backends.gpu.shared.matrices import times
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES, WARP
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.matching import local_maps
from torchdesc._primitives.matching.local_maps import LocalMaps, fit_local_maps

_SEED_RESIDUAL = fixed(local_maps.SEED_RESIDUAL)
_RESIDUALS = fixed(local_maps.RESIDUALS)
_ROUNDS = fixed(len(local_maps.RESIDUALS))
_PULL = fixed(local_maps.STIFFNESS**2)
_LIKENESS = fixed(local_maps.LIKENESS)
_SHARE_OF_THE_WAY, _SLACK = fixed(local_maps.SHARE_OF_THE_WAY), fixed(local_maps.SLACK)


@helper
def _squared(point: Tiles) -> Tile:
    x, y = point
    return x * x + y * y


@helper
def _mapped(matrix: Tiles, point: Tiles) -> Tiles:
    x, y = point
    return times(matrix, x, y)


@helper
def _mean(shares: Tile, points: Tiles) -> Tiles:
    x, y = points
    return tl.sum(shares * x), tl.sum(shares * y)


@helper
def _match(ours_ptr: Pointer, theirs_ptr: Pointer, partners_ptr: Pointer, slot: Tile) -> tuple[Tiles, Tiles, Tiles]:
    """A keypoint's place, its partner's, and the matrix that their frames imply."""
    place, shape = load_frame(ours_ptr, slot)
    target, other_shape = load_frame(theirs_ptr, tl.maximum(tl.load(partners_ptr + slot), 0))
    return place, target, times_inverse(other_shape, shape)


@helper
def _squared_miss(place: Tiles, matrix: Tiles, offset: Tiles, target: Tiles) -> Tile:
    x, y = place
    step_x, step_y = _mapped(matrix, offset)
    return _squared(minus((x + step_x, y + step_y), target))


@helper
def _fit(offset: Tiles, target: Tiles, weight: Tile, prior: Tiles) -> tuple[Tiles, Tiles]:
    """``matrix = (Σ w·t·oᵀ + pull·prior) (Σ w·o·oᵀ + pull·I)⁻¹`` about the weighted means, and its place."""
    share = weight / tl.maximum(tl.sum(weight), 1e-12)
    mean_offset = _mean(share, offset)
    mean_target = _mean(share, target)
    x, y = minus(offset, mean_offset)
    target_x, target_y = minus(target, mean_target)
    weighted_x, weighted_y = weight * x, weight * y
    mixed = tl.sum(weighted_x * y)
    xx, xy, yx, yy = prior
    moments = (
        tl.sum(target_x * weighted_x) + _PULL * xx,
        tl.sum(target_x * weighted_y) + _PULL * xy,
        tl.sum(target_y * weighted_x) + _PULL * yx,
        tl.sum(target_y * weighted_y) + _PULL * yy,
    )
    matrix = times_inverse(moments, (tl.sum(weighted_x * x) + _PULL, mixed, mixed, tl.sum(weighted_y * y) + _PULL))
    return minus(mean_target, _mapped(matrix, mean_offset)), matrix


@helper
def _supports(own_target: Tiles, own: Tiles, offset: Tiles, target: Tiles, implied: Tiles) -> Tile:
    """Whether a seed's own map puts a neighbour in its place, and is like the neighbour's map."""
    miss = tl.sqrt(_squared_miss(own_target, own, offset, target))
    is_placed = miss < _SHARE_OF_THE_WAY * tl.sqrt(_squared(_mapped(own, offset))) + _SLACK
    return is_placed & is_like(own, implied, _LIKENESS)


@helper
def _by_nearness(squared: Tile, eligible: Tile, implied: Tiles) -> tuple[Tile, Tiles]:
    """Weights that fall with the squared distance, and the neighbours' mean map under them."""
    typical = tl.sum(tl.where(eligible, squared, 0.0)) / tl.maximum(tl.sum(eligible.to(tl.float32)), 1.0)
    weight = tl.where(eligible, 1 / (0.5 + squared / tl.maximum(typical, 1.0)), 0.0)
    share = weight / tl.maximum(tl.sum(weight), 1e-12)
    xx, xy, yx, yy = implied
    return weight, (tl.sum(share * xx), tl.sum(share * xy), tl.sum(share * yx), tl.sum(share * yy))


@kernel(warps=1)
def _fit_maps(
    ours_ptr: Pointer,  # (B,slots,2,3)
    theirs_ptr: Pointer,  # (B,their_slots,2,3)
    partners_ptr: Pointer,  # (B,slots)
    neighbours_ptr: Pointer,  # (B,slots,count)
    maps_ptr: Pointer,  # (B,slots,2,3)
    support_ptr: Pointer,  # (B,slots)
    slots: Int,
    their_slots: Int,
    count: Int,
    FROM_OWN_MATCH: tl.constexpr,
) -> None:
    """Fits, drops the neighbours that the fit misses, and fits again, with a smaller residual each time."""
    keypoint = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, LANES)
    image = keypoint // slots
    ours_ptr = ours_ptr + 6 * slots * image
    theirs_ptr = theirs_ptr + 6 * their_slots * image
    partners_ptr = partners_ptr + slots * image
    neighbour = tl.load(neighbours_ptr + keypoint * count + lane, mask=lane < count, other=-1)
    own_place, own_target, own_map = _match(ours_ptr, theirs_ptr, partners_ptr, keypoint % slots)
    near_place, target, implied = _match(ours_ptr, theirs_ptr, partners_ptr, tl.maximum(neighbour, 0))
    offset = minus(near_place, own_place)
    squared = _squared(offset)
    eligible = (neighbour >= 0) & (squared > 1)
    if FROM_OWN_MATCH:
        eligible = eligible & _supports(own_target, own_map, offset, target, implied)
        weight = eligible.to(tl.float32)
        prior = own_map
    else:
        weight, prior = _by_nearness(squared, eligible, implied)

    agrees = eligible
    for turn in tl.static_range(_ROUNDS):
        place, matrix = _fit(offset, target, tl.where(agrees, weight, 0.0), prior)
        agrees = eligible & (_squared_miss(place, matrix, offset, target) < _RESIDUALS[turn] * _RESIDUALS[turn])
    place, matrix = _fit(offset, target, tl.where(agrees, weight, 0.0), prior)
    agreeing = tl.sum(agrees.to(tl.int32))
    if FROM_OWN_MATCH:
        agreeing = tl.where(_squared(minus(place, own_target)) < _SEED_RESIDUAL * _SEED_RESIDUAL, agreeing, 0)
    entries = entries_of(place, matrix)
    for entry in tl.static_range(6):
        tl.store(maps_ptr + 6 * keypoint + entry, tl.where(agreeing >= 3, entries[entry], 0.0))
    tl.store(support_ptr + keypoint, agreeing)


@BACKEND.forward(
    fit_local_maps,
    accepts=lambda neighbours, **_: neighbours.shape[-1] <= WARP,
    variant=lambda from_own_match, **_: {"from_own_match": from_own_match},
)
def forward(ours: Tensor, theirs: Tensor, partners: Tensor, neighbours: Tensor, from_own_match: bool) -> LocalMaps:
    fitted = fit_local_maps.like(ours, partners)
    images, slots, count = neighbours.shape
    _fit_maps[images * slots](
        maps_ptr=fitted.maps,
        support_ptr=fitted.support,
        ours_ptr=ours,
        theirs_ptr=theirs,
        partners_ptr=partners,
        neighbours_ptr=neighbours,
        slots=slots,
        their_slots=theirs.shape[1],
        count=count,
        FROM_OWN_MATCH=from_own_match,
    )
    return fitted

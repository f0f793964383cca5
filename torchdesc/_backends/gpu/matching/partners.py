"""Choosing partners. Each keypoint claims its best candidate with a key, and the least key wins."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching import distances
from torchdesc._backends.gpu.matching.distances import SLOTS, distance_of, has_second_images, pair_of
from torchdesc._backends.gpu.matching.frames import is_like, load_frame, minus, times_inverse
from torchdesc._backends.gpu.matching.keys import LAST_KEY, key_of, slot_of
from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile, Tiles
from torchdesc._primitives.matching import partners as definition
from torchdesc._primitives.matching.matches import Seeds
from torchdesc._primitives.matching.partners import Guidance, best_partners

_BLOCK = fixed(128)
_LIKENESS = fixed(definition.LIKENESS)
_AT_PLACE, _AT_EDGE = fixed(definition.FURTHEST_AT_PLACE), fixed(definition.FURTHEST_AT_EDGE)


@helper
def _shares_place(place: Tiles, frames_ptr: Pointer, slot: Tile) -> Tile:
    other, _shape = load_frame(frames_ptr, tl.maximum(slot, 0))
    x, y = place
    other_x, other_y = other
    return (slot >= 0) & (x == other_x) & (y == other_y)


@kernel
def _claim(
    first_ptr: Pointer,  # (B or 1,rows,length)
    second_ptr: Pointer,  # (B or 1,columns,length)
    ours_ptr: Pointer,  # (B,rows,2,3)
    theirs_ptr: Pointer,  # (B,columns,2,3)
    maps_ptr: Pointer,  # (B,rows,2,3)
    nearby_ptr: Pointer,  # (B,rows,count)
    nearest_ptr: Pointer,  # (B,rows)
    typical_ptr: Pointer,  # (B,)
    partners_ptr: Pointer,  # (B,rows)
    claims_ptr: Pointer,  # (B,columns) keys, all LAST_KEY at first
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,  # zero for a single set
    second_step: Int,
    count: Int,
    tolerance: Float,
) -> None:
    """A program takes a few keypoints through their candidates. The last candidate is the nearest descriptor."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    at = image * rows + tl.minimum(slot, rows - 1)
    theirs_ptr += 6 * image * columns
    _place, shape = load_frame(ours_ptr, at)
    predicted, fitted = load_frame(maps_ptr, at)
    closest = tl.load(nearby_ptr + at * count)
    next_closest = tl.load(nearby_ptr + at * count + 1)
    best = tl.full((SLOTS, 1), -1, tl.int64)
    least = tl.full((SLOTS, 1), INF, tl.float32)
    for rank in range(count + 1):
        candidate = tl.load(nearby_ptr + at * count + tl.minimum(rank, count - 1))
        candidate = tl.where(rank < count, candidate, tl.load(nearest_ptr + at))
        place, their_shape = load_frame(theirs_ptr, tl.maximum(candidate, 0))
        dx, dy = minus(place, predicted)
        miss = tl.div_rn(tl.sqrt_rn(dx * dx + dy * dy), tolerance)
        fits = _shares_place(place, theirs_ptr, closest) | _shares_place(place, theirs_ptr, next_closest)
        fits &= (slot < rows) & (candidate >= 0) & (miss < 1)
        fits &= is_like(fitted, times_inverse(their_shape, shape), _LIKENESS)
        if tl.max(fits.to(tl.int32)) > 0:
            sizes = rows, columns, length, first_step, second_step
            own_ptr, other_ptr = pair_of(first_ptr, second_ptr, image, slot, candidate, sizes)
            distance, unit = distance_of(own_ptr, other_ptr, fits, length)
            distance *= unit
            furthest = tl.load(typical_ptr + image) * (_AT_PLACE + miss * (_AT_EDGE - _AT_PLACE))
            wins = fits & (distance < furthest) & (distance < least)
            best = tl.where(wins, candidate, best)
            least = tl.where(wins, distance, least)
    tl.store(partners_ptr + at, best, mask=slot < rows)
    tl.atomic_min(claims_ptr + image * columns + best, key_of(least, slot), mask=best >= 0, sem="relaxed")


@kernel
def _keep_winners(
    partners_ptr: Pointer,  # (B,rows)
    claims_ptr: Pointer,  # (B,columns)
    rows: Int,
    columns: Int,
) -> None:
    """A keypoint loses its partner if another's claim was lower."""
    image, slot = own_block(rows, _BLOCK)
    wanted = tl.load(partners_ptr + image * rows + slot, mask=slot < rows, other=-1)
    winner = slot_of(tl.load(claims_ptr + image * columns + wanted, mask=wanted >= 0, other=0))
    tl.store(partners_ptr + image * rows + slot, -1, mask=(wanted >= 0) & (winner != slot))


@BACKEND.forward(best_partners, has_second_images)
def forward(first: Tensor, second: Tensor, guidance: Guidance, seeds: Seeds) -> Tensor:
    images, rows, count = guidance.nearby.shape
    partners = best_partners.like(guidance)
    claims = torch.full((images, second.shape[1]), LAST_KEY, dtype=torch.int64, device=first.device)
    _claim[distances.programs_for(partners)](
        ours_ptr=guidance.ours,
        theirs_ptr=guidance.theirs,
        maps_ptr=guidance.maps,
        nearby_ptr=guidance.nearby,
        nearest_ptr=seeds.nearest,
        typical_ptr=seeds.typical_distance,
        partners_ptr=partners,
        claims_ptr=claims,
        count=count,
        tolerance=guidance.tolerance,
        **distances.pairs_in(first, second),
    )
    _keep_winners[images * blocks(rows, _BLOCK)](
        partners_ptr=partners, claims_ptr=claims, rows=rows, columns=second.shape[1]
    )
    return partners

"""Samples on a ring around pixels, rounded exactly as the definition rounds them."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import EPS, fma
from torchdesc._backends.gpu.shared.runtime import Int, Pointer, Tile, fixed, helper
from torchdesc._base.tables import constant
from torchdesc._patterns.circle import CORNERS as _CORNERS
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.patterns.rings import slack

CORNERS = fixed(_CORNERS)
_SLACK = fixed(slack(torch.finfo(torch.float32).eps))


def ring_tables(ring: Ring, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each corner's row and column, and its weight."""
    return constant(tuple(zip(ring.rows, ring.columns)), like, torch.int32), constant(ring.weights, like)


@helper
def corner_of(corners: Pointer, index: Tile, pitch: Int) -> Tile:
    return tl.load(corners + 2 * index) * pitch + tl.load(corners + 2 * index + 1)


@helper
def upper_bound(
    at: Pointer, centre: Tile, live: Tile, corners: Pointer, shares: Pointer, point: Tile, pitch: Int
) -> tuple[Tile, Tile]:
    """A sample minus the centre, and the most that this could be in exact arithmetic."""
    difference, spread, terms = tl.full(centre.shape, 0, tl.float32), tl.full(centre.shape, 0, tl.float32), pitch * 0
    for corner in range(CORNERS * point, CORNERS * (point + 1)):
        share = tl.load(shares + corner)
        if share > 0:
            value = tl.load(at + corner_of(corners, corner, pitch), live, 0.0) - centre
            difference, spread, terms = fma(value, share, difference), fma(tl.abs(value), share, spread), terms + 1
    # Both factors are powers of two, so no product is rounded.
    return difference, tl.where(terms == 1, difference, difference + (tl.abs(centre) + spread * _SLACK) * EPS)

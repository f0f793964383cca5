"""Image gradients at any pixels of a level, their directions, and the way back."""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import BIN_TOLERANCE, LARGEST, SMALLEST, TAU, clamp
from torchdesc._backends.gpu.shared.runtime import Int, Pointer, Tile, helper


@helper
def span(centre: Tile, reach: Tile, length: Int, margin: tl.constexpr) -> tuple[Tile, Tile]:
    """The first pixel within ``reach`` of ``centre`` and ``margin`` inside the border, and how many there are."""
    first = tl.maximum(clamp(centre - reach, 0.0, 1e9).to(tl.int32), margin)
    stop = tl.minimum(clamp(centre + reach + 1, 0.0, 1e9).to(tl.int32), length - margin)
    return first, tl.maximum(stop - first, 0)


@helper
def stencil(position: Tile, length: Int) -> tuple[Tile, Tile, Tile]:
    """Steps back and forth, and the factor of the difference: central inside, one-sided at a border."""
    back, forth = (position > 0).to(tl.int32), (position < length - 1).to(tl.int32)
    return back, forth, tl.where(back + forth == 2, 0.5, 1.0)


@helper
def read_gradient(level: Pointer, height: Int, width: Int, y: Tile, x: Tile, live: Tile) -> tuple[Tile, Tile]:
    """Zero where not ``live`` or not finite."""
    left, right, across = stencil(x, width)
    up, down, along = stencil(y, height)
    at = y * width + x
    gx = (tl.load(level + (at + right), live, 0.0) - tl.load(level + (at - left), live, 0.0)) * across
    gy = (tl.load(level + (at + down * width), live, 0.0) - tl.load(level + (at - up * width), live, 0.0)) * along
    finite = tl.abs(gx) + tl.abs(gy) < LARGEST
    return tl.where(finite, gx, 0.0), tl.where(finite, gy, 0.0)


@helper
def add_gradient(level: Pointer, height: Int, width: Int, y: Tile, x: Tile, d_gx: Tile, d_gy: Tile, live: Tile) -> None:
    left, right, across = stencil(x, width)
    up, down, along = stencil(y, height)
    at = y * width + x
    tl.atomic_add(level + (at + right), d_gx * across, live, sem="relaxed")
    tl.atomic_add(level + (at - left), -d_gx * across, live, sem="relaxed")
    tl.atomic_add(level + (at + down * width), d_gy * along, live, sem="relaxed")
    tl.atomic_add(level + (at - up * width), -d_gy * along, live, sem="relaxed")


@helper
def direction(gx: Tile, gy: Tile) -> tuple[Tile, Tile, Tile]:
    """The gradient scaled so that its larger part is one, and its norm. A flat pixel points along x."""
    size = tl.maximum(tl.abs(gx), tl.abs(gy))
    flat = size <= SMALLEST
    x, y = tl.where(flat, 1.0, tl.div_rn(gx, size)), tl.where(flat, 0.0, tl.div_rn(gy, size))
    return x, y, tl.where(flat, 0.0, tl.sqrt(x * x + y * y) * size)


@helper
def split_at_bins(position: Tile) -> tuple[Tile, Tile]:
    """The bin whose centre lies at or before each position, and the next bin's share, as in the definitions."""
    below = tl.floor(position + BIN_TOLERANCE)
    return below, tl.where(position - below < BIN_TOLERANCE, 0.0, position - below)


@helper
def split_bins(position: Tile, bins: Int) -> tuple[Tile, Tile, Tile]:
    """The bins on a circle below and above a position from ``-bins`` to ``bins``, and the share of the second."""
    below, turn = split_at_bins(position)
    lower = below.to(tl.int32)
    lower = tl.where(lower < 0, lower + bins, lower)
    return lower, tl.where(lower == bins - 1, 0, lower + 1), turn


@helper
def undirect(x: Tile, y: Tile, d_norm: Tile, d_turns: Tile) -> tuple[Tile, Tile]:
    """The gradient's derivative from that of its norm, and that of its angle in turns divided by the norm."""
    inverse, d_angle = 1 / tl.sqrt(x * x + y * y), d_turns * (1 / TAU)
    return (d_norm * x - d_angle * y) * inverse, (d_norm * y + d_angle * x) * inverse

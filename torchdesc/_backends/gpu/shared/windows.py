"""Walking through a keypoint's window: image gradients at its pixels, their directions, and the way back.

One warp takes a window. Its threads take consecutive pixels, row after row, so that none idles at the end of a row.
No bin depends on a last bit (see ``bin_tolerance``), so these kernels may fuse multiply-adds.
"""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import BIN_TOLERANCE, LARGEST, SMALLEST, TAU, clamp
from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.tiling import LANES
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles


@helper
def span(centre: Tile, reach: Tile, length: Int, margin: tl.constexpr) -> tuple[Tile, Tile]:
    """The first pixel within ``reach`` of ``centre`` and ``margin`` inside the border, and how many there are."""
    first = tl.maximum(tl.ceil(clamp(centre - reach, 0.0, 1e9)).to(tl.int32), margin)
    stop = tl.minimum(clamp(centre + reach + 1, 0.0, 1e9).to(tl.int32), length - margin)
    return first, tl.maximum(stop - first, 0)


@helper
def first_pixels(columns: Int) -> tuple[Tile, Tile]:
    """Each thread's first row and column in a window of so many columns."""
    return tl.arange(0, LANES) // tl.maximum(columns, 1), tl.arange(0, LANES) % tl.maximum(columns, 1)


@helper
def next_pixels(row: Tile, column: Tile, columns: Int) -> tuple[Tile, Tile]:
    """The pixels of the following round. The divisions are the same in each round, so they leave the loop."""
    row += row.shape[0] // tl.maximum(columns, 1)
    column += row.shape[0] % tl.maximum(columns, 1)
    wraps = column >= columns
    return tl.where(wraps, row + 1, row), tl.where(wraps, column - columns, column)


@helper
def stencil(position: Tile, length: Int) -> tuple[Tile, Tile, Tile]:
    """Steps back and forth, and the factor of the difference: central inside, one-sided at a border."""
    back = (position > 0).to(tl.int32)
    forth = (position < length - 1).to(tl.int32)
    return back, forth, tl.where(back + forth == 2, 0.5, 1.0)


@helper
def _stencils(height: Int, width: Int, y: Tile, x: Tile, INSIDE: tl.constexpr) -> tuple[Tiles, Tiles]:
    """The stencils along x and y. ``INSIDE`` promises that no pixel lies on the border."""
    if INSIDE:
        along_x, along_y = (1, 1, 0.5), (1, 1, 0.5)
    else:
        along_x, along_y = stencil(x, width), stencil(y, height)
    return along_x, along_y


@helper
def read_gradient(
    level_ptr: Pointer, height: Int, width: Int, y: Tile, x: Tile, live: Tile, INSIDE: tl.constexpr = False
) -> tuple[Tile, Tile]:
    """Zero where not ``live`` or not finite."""
    along_x, along_y = _stencils(height, width, y, x, INSIDE)
    left, right, factor_x = along_x
    up, down, factor_y = along_y
    ptr = level_ptr + (y * width + x)
    gx = (tl.load(ptr + right, mask=live, other=0.0) - tl.load(ptr - left, mask=live, other=0.0)) * factor_x
    below = tl.load(ptr + down * width, mask=live, other=0.0)
    gy = (below - tl.load(ptr - up * width, mask=live, other=0.0)) * factor_y
    finite = tl.abs(gx) + tl.abs(gy) < LARGEST
    return tl.where(finite, gx, 0.0), tl.where(finite, gy, 0.0)


@helper
def add_gradient(
    level_ptr: Pointer,
    height: Int,
    width: Int,
    y: Tile,
    x: Tile,
    d_gx: Tile,
    d_gy: Tile,
    live: Tile,
    INSIDE: tl.constexpr = False,
) -> None:
    """The adjoint of :func:`read_gradient`."""
    along_x, along_y = _stencils(height, width, y, x, INSIDE)
    left, right, factor_x = along_x
    up, down, factor_y = along_y
    ptr = level_ptr + (y * width + x)
    tl.atomic_add(ptr + right, d_gx * factor_x, mask=live, sem="relaxed")
    tl.atomic_add(ptr - left, -d_gx * factor_x, mask=live, sem="relaxed")
    tl.atomic_add(ptr + down * width, d_gy * factor_y, mask=live, sem="relaxed")
    tl.atomic_add(ptr - up * width, -d_gy * factor_y, mask=live, sem="relaxed")


@helper
def direction(gx: Tile, gy: Tile) -> tuple[Tile, Tile, Tile]:
    """The gradient scaled so that its larger part is one, and its norm. A flat pixel points along x."""
    size = tl.maximum(tl.abs(gx), tl.abs(gy))
    flat = size <= SMALLEST
    inverse = 1 / size
    x, y = tl.where(flat, 1.0, gx * inverse), tl.where(flat, 0.0, gy * inverse)
    return x, y, tl.where(flat, 0.0, tl.sqrt(x * x + y * y) * size)


@helper
def undirect(x: Tile, y: Tile, d_norm: Tile, d_turns: Tile) -> tuple[Tile, Tile]:
    """The gradient's derivative from that of its norm, and that of its angle in turns divided by the norm."""
    inverse = tl.rsqrt(x * x + y * y)
    d_angle = d_turns * (1 / TAU)
    return (d_norm * x - d_angle * y) * inverse, (d_norm * y + d_angle * x) * inverse


@helper
def split_on_line(position: Tile) -> tuple[Tile, Tile]:
    """The bin whose centre lies at or before each position, and the next bin's share, as in the definitions."""
    below = tl.floor(position + BIN_TOLERANCE)
    return below.to(tl.int32), tl.where(position - below < BIN_TOLERANCE, 0.0, position - below)


@helper
def split_on_circle(position: Tile, bins: Int) -> tuple[Tile, Tile, Tile]:
    """The bins below and above a position from ``-bins`` to ``bins``, and the share of the second."""
    below, share = split_on_line(position)
    below = tl.where(below < 0, below + bins, below)
    return below, tl.where(below == bins - 1, 0, below + 1), share


@helper
def add_votes(sums: Tiles, factors: Tiles, below: Tile, weight: Tile, share: Tile) -> Tiles:
    """Adds a pixel to the histogram in each thread's registers, which has a circle of bins for each of the factors.

    ``sums[i, below] += factors[i] * weight * (1 - share)``, and the next bin gets the rest. Registers cannot be
    indexed by a value, so every bin is added to, most of them zero.
    """
    BINS: tl.constexpr = len(sums) // len(factors)
    above = weight * share
    votes: Tiles = ()
    for own in tl.static_range(BINS):
        from_below = tl.where(below == (own + BINS - 1) % BINS, above, 0.0)
        votes += (weight if BINS == 1 else tl.where(below == own, weight - above, from_below),)
    added: Tiles = ()
    for index in tl.static_range(len(sums)):
        added += (sums[index] + factors[index // BINS] * votes[index % BINS],)
    return added

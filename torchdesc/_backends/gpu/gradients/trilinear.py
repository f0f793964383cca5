"""A pixel's vote in SIFT's histogram of cells and directions, and that vote's gradients.

``u`` and ``v`` are the pixel's place in cells, from the centre of the grid.
"""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import BIN_TOLERANCE, turns_of
from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile, Tiles
from torchdesc._backends.gpu.shared.windows import add_votes, direction, split_on_circle, split_on_line, undirect


@helper
def in_grid(u: Tile, v: Tile, CELLS: tl.constexpr) -> Tile:
    """Whether a pixel is near enough to vote for any cell."""
    return tl.maximum(tl.abs(u), tl.abs(v)) < (CELLS + 1) * 0.5 - 2 * BIN_TOLERANCE


@helper
def _first_cell(part: Int, CELLS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple[Tile, Tile]:
    """The row and the column at which a program's part of the grid starts."""
    across: tl.constexpr = (CELLS + COLUMNS - 1) // COLUMNS
    return part // across * ROWS, part % across * COLUMNS


@helper
def _tents(position: Tile, factor: Tile, COUNT: tl.constexpr) -> Tiles:
    """``factor * max(1 - |position - cell|, 0)`` for the cells from zero on."""
    shares: Tiles = ()
    for cell in tl.static_range(COUNT):
        shares += (factor * tl.maximum(1 - tl.abs(position - cell), 0.0),)
    return shares


@helper
def add_pixels(
    sums: Tiles,
    gx: Tile,
    gy: Tile,
    u: Tile,
    v: Tile,
    rate: Float,
    part: Int,
    CELLS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> Tiles:
    """Each thread adds its pixel to its own copy of the part's bins. A gradient of zero adds nothing."""
    DIRECTIONS: tl.constexpr = len(sums) // (ROWS * COLUMNS)
    x, y, norm = direction(gx, gy)
    below, _above, share = split_on_circle(turns_of(x, y) * DIRECTIONS, DIRECTIONS)
    weight = norm * tl.exp(-tl.minimum((u * u + v * v) * rate, 40.0))
    first_row, first_column = _first_cell(part, CELLS, ROWS, COLUMNS)
    down = _tents(v + ((CELLS - 1) * 0.5 - first_row), 1.0, ROWS)
    in_cells: Tiles = ()
    for row in tl.static_range(ROWS):
        in_cells += _tents(u + ((CELLS - 1) * 0.5 - first_column), down[row], COLUMNS)
    return add_votes(sums, in_cells, below, weight, share)


@helper
def store_cells(
    histograms_ptr: Pointer,
    job: Int,
    sums: Tiles,
    part: Int,
    CELLS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Adds up the threads' copies of a part, and writes them into histogram number ``job``."""
    DIRECTIONS: tl.constexpr = len(sums) // (ROWS * COLUMNS)
    first_row, first_column = _first_cell(part, CELLS, ROWS, COLUMNS)
    own_ptr = histograms_ptr + (job.to(tl.int64) * (CELLS * CELLS) + first_row * CELLS + first_column) * DIRECTIONS
    for row in tl.static_range(ROWS):
        for column in tl.static_range(COLUMNS):
            exists = (first_row + row < CELLS) & (first_column + column < CELLS)
            for heading in tl.static_range(DIRECTIONS):
                total = tl.sum(sums[(row * COLUMNS + column) * DIRECTIONS + heading])
                tl.store(own_ptr + ((row * CELLS + column) * DIRECTIONS + heading), total, mask=exists)


@helper
def _in_cell(below_ptr: Pointer, above_ptr: Pointer, share: Tile, exists: Tile) -> tuple[Tile, Tile]:
    """A cell's gradient at a pixel's direction, and its slope there."""
    value = tl.load(below_ptr, mask=exists, other=0.0)
    slope = tl.load(above_ptr, mask=exists, other=0.0) - value
    return value + slope * share, slope


@helper
def _interpolate(
    grad_ptr: Pointer, u: Tile, v: Tile, heading: Tile, votes: Tile, CELLS: tl.constexpr, DIRECTIONS: tl.constexpr
) -> Tiles:
    """The histogram's gradient at a pixel's place in it, and its slopes along u, v and the direction."""
    column, right = split_on_line(u + (CELLS - 1) * 0.5)
    row, down = split_on_line(v + (CELLS - 1) * 0.5)
    below, above, share = split_on_circle(heading, DIRECTIONS)
    first = (row * CELLS + column) * DIRECTIONS
    below_ptr, above_ptr = grad_ptr + (first + below), grad_ptr + (first + above)
    values: Tiles = ()
    heading_slopes: Tiles = ()
    u_slopes: Tiles = ()
    for step in tl.static_range(2):
        in_rows = votes & (row + step >= 0) & (row + step < CELLS)
        offset = step * CELLS * DIRECTIONS
        left, left_slope = _in_cell(below_ptr + offset, above_ptr + offset, share, in_rows & (column >= 0))
        offset += DIRECTIONS
        other, other_slope = _in_cell(below_ptr + offset, above_ptr + offset, share, in_rows & (column + 1 < CELLS))
        u_slopes += (other - left,)
        values += (left + (other - left) * right,)
        heading_slopes += (left_slope + (other_slope - left_slope) * right,)
    along_u = u_slopes[0] + (u_slopes[1] - u_slopes[0]) * down
    along_v = values[1] - values[0]
    along_heading = heading_slopes[0] + (heading_slopes[1] - heading_slopes[0]) * down
    return values[0] + along_v * down, along_u, along_v, along_heading


@helper
def pixel_gradients(
    grad_ptr: Pointer, gx: Tile, gy: Tile, u: Tile, v: Tile, rate: Float, CELLS: tl.constexpr, DIRECTIONS: tl.constexpr
) -> Tiles:
    """Whether a pixel votes, and the gradients of its ``gx``, ``gy``, ``u`` and ``v`` from that of its histogram."""
    x, y, norm = direction(gx, gy)
    votes = norm > 0
    u, v = tl.where(votes, u, 0.0), tl.where(votes, v, 0.0)
    heading = turns_of(x, y) * DIRECTIONS
    value, along_u, along_v, along_heading = _interpolate(grad_ptr, u, v, heading, votes, CELLS, DIRECTIONS)
    exponent = (u * u + v * v) * rate
    window = tl.exp(-tl.minimum(exponent, 40.0))
    d_gx, d_gy = undirect(x, y, window * value, window * along_heading * DIRECTIONS)
    fading = tl.where(exponent <= 40, 2 * rate * value, 0.0)
    return votes, d_gx, d_gy, norm * window * (along_u - fading * u), norm * window * (along_v - fading * v)

"""Tuples of tiles. A tile gives each thread one value, so a tuple of tiles is an array in each thread's registers."""

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import Tile, Tiles, helper


@helper
def repeated(value: Tile, COUNT: tl.constexpr) -> Tiles:
    values: Tiles = ()
    for _ in tl.static_range(COUNT):
        values += (value,)
    return values


@helper
def added(first: Tiles, second: Tiles) -> Tiles:
    sums: Tiles = ()
    for index in tl.static_range(len(first)):
        sums += (first[index] + second[index],)
    return sums


@helper
def sum_of(values: Tiles, INDICES: tl.constexpr, total: Tile) -> Tile:
    """``total`` plus the values at these constant indices."""
    for index in tl.static_range(len(INDICES)):
        total += values[INDICES[index]]
    return total


@helper
def _joined(tiles: Tiles, FIRST: tl.constexpr, STEP: tl.constexpr) -> Tile:
    if len(tiles) <= STEP:
        joined = tiles[FIRST]
    else:
        joined = tl.join(_joined(tiles, FIRST, 2 * STEP), _joined(tiles, FIRST + STEP, 2 * STEP))
    return joined


@helper
def stacked(tiles: Tiles) -> Tile:
    """One tile ``(lanes, len(tiles))``. The length of the tuple must be a power of two."""
    return tl.reshape(_joined(tiles, 0, 1), tiles[0].shape[0], len(tiles))

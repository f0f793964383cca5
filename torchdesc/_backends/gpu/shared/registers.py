"""Tuples of tiles. A tile gives each thread one value, so a tuple of tiles is an array in each thread's registers.

A tuple that is indexed out of a constant must be wrapped in ``tl.constexpr`` again when it is passed to a helper.
Before 3.7, Triton otherwise takes it for a value that is only known at run time.
"""

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Tile, Tiles


@helper
def zero_like(value: Tile) -> Tile:
    """A variable that a loop or a branch changes must start as a value of its later type, and not as a literal."""
    return value * 0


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
def _halves_joined(tiles: Tiles) -> Tiles:
    joined: Tiles = ()
    for index in tl.static_range(len(tiles) // 2):
        joined += (tl.join(tiles[index], tiles[index + len(tiles) // 2]),)
    return joined


@helper
def stacked(tiles: Tiles) -> Tile:
    """One tile ``(lanes, len(tiles))``. The length of the tuple must be a power of two."""
    parts = tiles
    for _ in tl.static_range(len(tiles)):  # Triton 3.4 cannot recurse, and a while loop would run on the device.
        if len(parts) > 1:
            parts = _halves_joined(parts)
    return tl.reshape(parts[0], tiles[0].shape[0], len(tiles))

"""A 2×2 matrix as the tuple ``(xx, xy, yx, yy)``."""

from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Tile, Tiles


@helper
def times(matrix: Tiles, x: Tile, y: Tile) -> tuple[Tile, Tile]:
    xx, xy, yx, yy = matrix
    return xx * x + xy * y, yx * x + yy * y


@helper
def transposed_times(matrix: Tiles, x: Tile, y: Tile) -> tuple[Tile, Tile]:
    xx, xy, yx, yy = matrix
    return xx * x + yx * y, xy * x + yy * y

"""Where each level of a scale space lies in its one flat buffer, and which level serves which scale."""

import torch
from torch import Tensor

from torchdesc._base.numerics import constant


def octave_sizes(height: int, width: int, first_octave: int, num_octaves: int) -> list[int]:
    """``[height, width, height, width, ...]`` from the finest octave on."""
    sizes = []
    for octave in range(first_octave, first_octave + num_octaves):
        for side in (height, width):
            sizes.append(max(side // 2**octave, 1) if octave >= 0 else side * 2**-octave)
    return sizes


def octave_starts(sizes: list[int], depth: int) -> list[int]:
    """Offset of each octave of ``depth`` levels, and then the total length."""
    starts = [0]
    for height, width in zip(sizes[::2], sizes[1::2]):
        starts.append(starts[-1] + depth * height * width)
    return starts


def split_octaves(data: Tensor, sizes: list[int], depth: int) -> list[Tensor]:
    """Views ``(..., depth, height, width)`` of a flat buffer ``(..., N)``."""
    shapes = list(zip(sizes[::2], sizes[1::2]))
    pieces = data.split([depth * height * width for height, width in shapes], dim=-1)
    return [piece.unflatten(-1, (depth, *shape)) for piece, shape in zip(pieces, shapes)]


def locate_levels(levels: Tensor, sizes: list[int], depth: int) -> Tensor:
    """``(..., 3)`` offset, height and width of levels numbered ``octave * depth + level``."""
    table = [
        [start + level * height * width, height, width]
        for start, height, width in zip(octave_starts(sizes, depth), sizes[::2], sizes[1::2])
        for level in range(depth)
    ]
    return constant(table, levels).index_select(0, levels.flatten()).reshape(*levels.shape, 3)


def pixel_sizes(levels: Tensor, first_octave: int, num_octaves: int, depth: int, like: Tensor) -> Tensor:
    """The side of each level's pixels, in image pixels."""
    table = [2.0 ** (first_octave + level // depth) for level in range(num_octaves * depth)]
    return constant(table, like).index_select(0, levels.flatten()).reshape(levels.shape)


def nearest_levels(steps: Tensor, num_octaves: int, per_octave: int, *, outer_levels: bool = False) -> Tensor:
    """The level nearest to ``steps`` scale steps above the finest one.

    Octaves overlap. As in VLFeat, levels 1 to ``per_octave`` of each are used; with ``outer_levels`` also the
    finest and coarsest ones of the whole space.
    """
    step = torch.floor(steps.nan_to_num().clamp(0.0, 1e4) + 0.5)
    octave = torch.floor((step - 0.5) / per_octave).clamp(0, num_octaves - 1)
    low, high = (0, per_octave + 2) if outer_levels else (1, per_octave)
    return (octave * (per_octave + 3) + (step - octave * per_octave).clamp(low, high)).long()

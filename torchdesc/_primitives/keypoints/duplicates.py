"""Dropping peaks that were found twice."""

import itertools

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peak_order import by_rank, ranks_in_groups
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.tables import constant

_GRID_SHIFTS = tuple(itertools.product((0, 1), repeat=3))


def _like(data: Tensor, peaks: Peaks, layout: Layout) -> Peaks:
    return Peaks(*[field.new_empty(field.shape) for field in peaks])


@primitive(_like)
def without_duplicates(data: Tensor, peaks: Peaks, layout: Layout) -> Peaks:
    """Of peaks within a level and a pixel of each other, the strongest. Most such twins lie in adjacent octaves.

    Twins share a cell of 2x2x2 in one of eight shifted grids, which takes a sort and no search through all pairs.

    Args:
        data: ``(B,N)``, the scale space. Only its device and type matter.
        peaks: strongest first. So is the result, whose unused slots are zero apart from their level.
        layout: of ``data``.
    """
    first = layout.octaves()[0]
    per_octave = layout.levels_per_octave
    up, down, right = constant(_GRID_SHIFTS, peaks.levels, torch.int64)[..., None, None].unbind(1)
    levels = peaks.levels.clamp(min=1)
    octaves = levels // layout.depth()
    steps = octaves * per_octave + levels % layout.depth()
    lower = steps - (steps + up) % 2
    # A cell that spans two octaves is measured in the pixels of the finer one.
    zoom = 1 + octaves - (lower - 1).clamp(min=0) // per_octave
    rows, columns = (peaks.rows * zoom + down) // 2, (peaks.columns * zoom + right) // 2
    cells = (lower * first.height + rows) * first.width + columns
    is_repeat = ranks_in_groups(cells.flatten(0, 1)).reshape(cells.shape).sum(0) > 0
    kept = Peaks(*[field.masked_fill(is_repeat, fill) for field, fill in zip(peaks, (UNUSED, 0, 0))])
    return by_rank(kept, torch.zeros_like(peaks.levels))

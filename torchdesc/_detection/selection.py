"""Choosing among more peaks than there are slots. Each function reorders ``(B,P)`` peaks, with the unused ones last."""

import itertools
import math

import torch
from torch import Tensor

from torchdesc._base.layout import UNUSED, Layout
from torchdesc._base.numerics import stable_argsort
from torchdesc._base.tables import constant
from torchdesc._primitives.peak_fits import Peaks

_SLOTS_PER_CELL = 4
_GRID_SHIFTS = tuple(itertools.product((0, 1), repeat=3))


def _ranks_in_groups(groups: Tensor) -> Tensor:
    """How many earlier slots belong to each one's group."""
    order = stable_argsort(groups)
    ordered, index = groups.gather(1, order), torch.arange(groups.shape[1], device=groups.device).expand_as(order)
    starts = (ordered != ordered.roll(1, 1)) | (index == 0)
    runs = starts.long().cumsum(1) - 1
    firsts = torch.zeros_like(order).scatter_add(1, runs, index * starts).gather(1, runs)
    return torch.zeros_like(order).scatter(1, order, index - firsts)


def _by_rank(peaks: Peaks, ranks: Tensor) -> Peaks:
    order = stable_argsort(torch.where(peaks.levels == UNUSED, ranks.shape[1], ranks))
    return Peaks(*[field.gather(1, order) for field in peaks])


def without_duplicates(peaks: Peaks, layout: Layout) -> Peaks:
    """Of peaks within a level and a pixel of each other, the strongest. Most such twins lie in adjacent octaves.

    Twins share a cell of 2x2x2 in one of eight shifted grids, which takes a sort and no search through all pairs.
    """
    first, per_octave = layout.octaves[0], layout.levels_per_octave
    up, down, right = constant(_GRID_SHIFTS, peaks.levels, torch.int64)[..., None, None].unbind(1)
    levels = peaks.levels.clamp(min=1)
    octaves = levels // layout.depth
    steps = octaves * per_octave + levels % layout.depth
    lower = steps - (steps + up) % 2
    # A cell that spans two octaves is measured in the pixels of the finer one.
    zoom = 1 + octaves - (lower - 1).clamp(min=0) // per_octave
    rows, columns = (peaks.rows * zoom + down) // 2, (peaks.columns * zoom + right) // 2
    cells = (lower * first.height + rows) * first.width + columns
    is_repeat = _ranks_in_groups(cells.flatten(0, 1)).reshape(cells.shape).sum(0) > 0
    return _by_rank(peaks._replace(levels=peaks.levels.masked_fill(is_repeat, UNUSED)), torch.zeros_like(peaks.levels))


def spread_out(peaks: Peaks, layout: Layout, slots: int, like: Tensor) -> Peaks:
    """The strongest peak of each cell of a grid, then the second strongest of each, and so on."""
    side = math.sqrt(layout.height * layout.width * _SLOTS_PER_CELL / slots)
    rows, columns = max(round(layout.height / side), 1), max(round(layout.width / side), 1)
    pixel = layout.pixel_sizes(peaks.levels, like)
    row = (peaks.rows * pixel).long() * rows // layout.height
    column = (peaks.columns * pixel).long() * columns // layout.width
    return _by_rank(peaks, _ranks_in_groups(row * columns + column))

"""Choosing among more peaks than there are slots. Each function reorders ``(B,P)`` peaks, with the unused ones last."""

import math

import torch
from torch import Tensor

from torchdesc._base.layout import UNUSED, Layout
from torchdesc._base.numerics import stable_argsort
from torchdesc._primitives.peak_fits import Peaks

_SLOTS_PER_CELL = 4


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
    """Two candidates whose fits settle on one pixel are one peak."""
    first = layout.octaves[0]
    is_repeat = _ranks_in_groups((peaks.levels * first.height + peaks.rows) * first.width + peaks.columns) > 0
    return _by_rank(peaks._replace(levels=peaks.levels.masked_fill(is_repeat, UNUSED)), torch.zeros_like(peaks.levels))


def spread_out(peaks: Peaks, layout: Layout, slots: int, like: Tensor) -> Peaks:
    """The strongest peak of each cell of a grid, then the second strongest of each, and so on."""
    side = math.sqrt(layout.height * layout.width * _SLOTS_PER_CELL / slots)
    rows, columns = max(round(layout.height / side), 1), max(round(layout.width / side), 1)
    pixel = layout.pixel_sizes(peaks.levels, like)
    row = (peaks.rows * pixel).long() * rows // layout.height
    column = (peaks.columns * pixel).long() * columns // layout.width
    return _by_rank(peaks, _ranks_in_groups(row * columns + column))

"""Choosing among more peaks than there are slots. Each function reorders ``(B,P)`` peaks, with the unused ones last."""

import itertools
from typing import Any, NamedTuple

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


class _Stretch(NamedTuple):
    """Along one axis, where a grid starts and how many pixels it spans: numbers, or ``(B,1)`` with a mask."""

    start: Any
    length: Any


def _stretch_of(is_used: Tensor) -> _Stretch:
    """From the first to the last true value of each row of ``(B,N)``."""
    index = torch.arange(is_used.shape[1], device=is_used.device)
    start = torch.where(is_used, index, is_used.shape[1]).amin(1, keepdim=True)
    stop = torch.where(is_used, index + 1, 0).amax(1, keepdim=True)
    return _Stretch(start, (stop - start).clamp(min=1))


def _cells_along(positions: Tensor, stretch: _Stretch, side: Any) -> Tensor:
    """Each position's cell, where the stretch is divided into cells of about this side."""
    cells = stretch.length / side
    cells = cells.round().clamp(min=1).long() if isinstance(cells, Tensor) else max(round(cells), 1)
    # A peak's pixel may lie just outside the mask that its refined position is in.
    return (positions.long() - stretch.start).clamp(min=0).clamp(max=stretch.length - 1) * cells // stretch.length


def spread_out(peaks: Peaks, layout: Layout, slots: int, mask: Tensor | None, like: Tensor) -> Peaks:
    """The strongest peak of each cell of a grid, then the second strongest of each, and so on.

    With a ``(B,H,W)`` mask the grid spans the mask's bounding box, and its cells divide the mask's own area.
    """
    down, across = _Stretch(0, layout.height), _Stretch(0, layout.width)
    area: Any = layout.height * layout.width
    if mask is not None:
        down, across = _stretch_of(mask.any(2)), _stretch_of(mask.any(1))
        area = mask.sum((1, 2))[:, None].clamp(min=1).to(like.dtype)
    side = (area * _SLOTS_PER_CELL / slots) ** 0.5
    pixel = layout.pixel_sizes(peaks.levels, like)
    row, column = _cells_along(peaks.rows * pixel, down, side), _cells_along(peaks.columns * pixel, across, side)
    return _by_rank(peaks, _ranks_in_groups(row * 2**32 + column))

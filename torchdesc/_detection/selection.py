"""Choosing among more peaks than there are slots, so that they cover the image evenly."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peak_order import by_rank, ranks_in_groups
from torchdesc._types.layout import Layout

_SLOTS_PER_CELL = 4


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
    return by_rank(peaks, ranks_in_groups(row * 2**32 + column))

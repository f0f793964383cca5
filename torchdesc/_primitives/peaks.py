"""The discrete part of detection: which extrema of the difference of Gaussians become keypoints."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base import layout
from torchdesc._base.numerics import constant, stable_argsort
from torchdesc._base.quadratic import CANDIDATE_SHARE, MAX_FITS, MAX_OFFSET, MOVE_BEYOND, edge_margin, fit_peak
from torchdesc._primitives.dispatch import Primitive

ALL = -1

# To keep shapes static, the definition refines only the strongest candidates of an image.
_CANDIDATES_PER_KEYPOINT = 8
_MIN_CANDIDATES = 8192
_BLOCK = 16
# How far refinement can carry a candidate, in its octave's pixels.
_DRIFT = 7


def reduce_neighbours(dog: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``combine`` over the 26 neighbours of each interior element of ``(..., levels, height, width)``."""
    sides = combine(dog[..., :-2], dog[..., 2:])
    rows = combine(sides, dog[..., 1:-1])
    above_below = combine(rows[..., :-2, :], rows[..., 2:, :])
    squares = combine(above_below, rows[..., 1:-1, :])
    ring = combine(above_below[..., 1:-1, :, :], sides[..., 1:-1, 1:-1, :])
    return combine(ring, combine(squares[..., :-2, :, :], squares[..., 2:, :, :]))


def gather_cubes(data: Tensor, planes: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """``(3,3,3,B,K)``: the difference of Gaussians around pixels of the levels ``planes`` of ``(B,N)`` data."""
    start, height, width = planes[:, None].unbind(-1)
    shifts = constant([[s, v, u] for s in range(-1, 3) for v in (-1, 0, 1) for u in (-1, 0, 1)], y)[..., None]
    index = start + (shifts[:, 0] * height + y[:, None] + shifts[:, 1]) * width + x[:, None] + shifts[:, 2]
    values = data.gather(1, index.clamp(0, data.shape[1] - 1).flatten(1))
    values = values.unflatten(1, (4, 3, 3, y.shape[1])).movedim(0, 3)
    return values[1:] - values[:-1]


def _near_mask(mask: Tensor, octave: int, height: int, width: int) -> Tensor:
    """The pixels of an octave from which refinement could reach the mask."""
    near = mask[:, None].float()
    if octave > 0:
        near = F.pad(near, (0, -near.shape[-1] % 2**octave, 0, -near.shape[-2] % 2**octave))
        near = F.max_pool2d(near, 2**octave)
    near = F.max_pool2d(near, (1, 2 * _DRIFT + 1), stride=1, padding=(0, _DRIFT))
    near = F.max_pool2d(near, (2 * _DRIFT + 1, 1), stride=1, padding=(_DRIFT, 0))
    if octave < 0:
        near = F.interpolate(near, scale_factor=2.0**-octave)
    return near[..., 1 : height - 1, 1 : width - 1] > 0


def is_candidate(dog: Tensor, peak_threshold: float) -> Tensor:
    """Which interior elements of ``(..., levels, height, width)`` are strict extrema that pass the threshold."""
    centre, floor = dog[..., 1:-1, 1:-1, 1:-1], CANDIDATE_SHARE * peak_threshold
    is_maximum = (centre > reduce_neighbours(dog, torch.maximum)) & (centre >= floor)
    return is_maximum | ((centre < reduce_neighbours(dog, torch.minimum)) & (centre <= -floor))


def _candidate_strengths(octave: Tensor, peak_threshold: float) -> Tensor:
    """The absolute value at candidates, zero elsewhere."""
    dog = octave[:, 1:] - octave[:, :-1]
    return torch.where(is_candidate(dog, peak_threshold), dog[:, 1:-1, 1:-1, 1:-1].abs(), 0)


def _strongest(strengths: Tensor, count: int) -> Tensor:
    """Indices of the largest values, in rising order. They lie in the ``count`` largest blocks, so search those."""
    blocks = strengths.unflatten(1, (-1, _BLOCK))
    best = blocks.amax(-1).topk(min(count, blocks.shape[1]), sorted=False).indices
    index = (best[..., None] * _BLOCK + torch.arange(_BLOCK, device=best.device)).flatten(1)
    chosen = strengths.gather(1, index).topk(min(count, index.shape[1]), sorted=False).indices
    return index.gather(1, chosen).sort(dim=1).values


def _most(selected: Tensor) -> int:
    """The largest count in the batch. This synchronises, which only ``count=ALL`` may."""
    return int(selected.sum(1).max()) if len(selected) else 0


def _find_candidates(
    data: Tensor, mask: Tensor | None, first_octave: int, sizes: list[int], depth: int, threshold: float, count: int
) -> Tensor:
    """``(B,M,4)``: level, y, x and whether the slot holds a candidate."""
    pieces, table, total = [], [], 0
    for index, octave in enumerate(layout.split_octaves(data, sizes, depth)):
        height, width = octave.shape[-2:]
        if min(height, width) >= 3:
            strengths = _candidate_strengths(octave, threshold)
            if mask is not None:
                strengths = torch.where(_near_mask(mask, first_octave + index, height, width), strengths, 0)
            pieces.append(strengths.flatten(1))
            table.append([total, index * depth + 1, height - 2, width - 2])
            total += pieces[-1].shape[1]
    strengths = torch.cat([*pieces, data.new_zeros(len(data), _BLOCK - total % _BLOCK)], dim=1)
    cap = max(_most(strengths > 0), 1) if count == ALL else max(_CANDIDATES_PER_KEYPOINT * count, _MIN_CANDIDATES)
    position = _strongest(strengths, cap)

    octaves = constant(table or [[0, 1, 1, 1]], position)
    start, level, rows, columns = octaves[(position[..., None] >= octaves[:, 0]).sum(-1) - 1].unbind(-1)
    row, column = (position - start) // columns, (position - start) % columns
    found = strengths.gather(1, position) > 0
    return torch.stack([(level + row // rows) * found, row % rows + 1, column + 1, found.long()], -1)


def _find_peaks(
    data: Tensor,
    mask: Tensor | None,
    first_octave: int,
    sizes: list[int],
    depth: int,
    peak_threshold: float,
    edge_threshold: float,
    count: int,
) -> Tensor:
    """``(B,count,3)``: level, y and x of the strongest stable peaks of ``(B,N)`` data, and zeros after them.

    No peak lies on level 0. ``mask`` is ``(B,H,W)`` and is read at the image pixel nearest to the refined peak.
    """
    level, y, x, found = _find_candidates(data, mask, first_octave, sizes, depth, peak_threshold, count).unbind(-1)
    planes = layout.locate_levels(level, sizes, depth)
    height, width = planes[..., 1], planes[..., 2]
    dx, dy, ds, value, trace, determinant = fit_peak(gather_cubes(data, planes, y, x))
    for _ in range(MAX_FITS - 1):
        x = x + ((dx > MOVE_BEYOND) & (x < width - 2)).long() - ((dx < -MOVE_BEYOND) & (x > 1)).long()
        y = y + ((dy > MOVE_BEYOND) & (y < height - 2)).long() - ((dy < -MOVE_BEYOND) & (y > 1)).long()
        dx, dy, ds, value, trace, determinant = fit_peak(gather_cubes(data, planes, y, x))

    keep = (found > 0) & (value.abs() > peak_threshold) & (edge_margin(trace, determinant, edge_threshold) > 0)
    for position, offset, size in ((x, dx, width), (y, dy, height), (level % depth, ds, depth)):
        keep = keep & (offset.abs() < MAX_OFFSET) & (position + offset >= 0) & (position + offset <= size - 1)
    if mask is not None:
        pixel = layout.pixel_sizes(level, first_octave, len(sizes) // 2, depth, data)
        row = torch.where(keep, (y + dy) * pixel + 0.5, 0).long().clamp(max=mask.shape[1] - 1)
        column = torch.where(keep, (x + dx) * pixel + 0.5, 0).long().clamp(max=mask.shape[2] - 1)
        keep = keep & mask.flatten(1).gather(1, row * mask.shape[2] + column)

    peaks, scores = torch.stack([level, y, x], -1) * keep[..., None], torch.where(keep, value.abs(), 0)
    count = _most(scores > 0) if count == ALL else count
    order = stable_argsort(scores, descending=True)[:, :count]
    return F.pad(peaks.gather(1, order[..., None].expand(-1, -1, 3)), (0, 0, 0, count - order.shape[1]))


def _like(data: Tensor, *settings: int) -> Tensor:
    count = torch.library.get_ctx().new_dynamic_size() if settings[-1] == ALL else settings[-1]
    return data.new_empty(data.shape[0], count, 3, dtype=torch.int64)


find_peaks = Primitive(_find_peaks, _like)

"""The discrete part of detection: which extrema of the difference of Gaussians become keypoints."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base import layout
from torchdesc._base.numerics import constant, stable_argsort
from torchdesc._primitives.chunks import chunk_length, join
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.quadratic import CANDIDATE_SHARE, MAX_FITS, MAX_OFFSET, MOVE_BEYOND, edge_margin, fit_peak

ALL = -1

# To keep shapes static, the definition refines only the strongest candidates of an image.
_CANDIDATES_PER_KEYPOINT = 8
_MIN_CANDIDATES = 8192
_BLOCK = 16
_BAND_PIXELS = 2**20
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


def _strongest(strengths: Tensor, count: int) -> Tensor:
    """Indices of the largest values. They lie in the ``count`` largest blocks, so search those."""
    blocks = strengths.unflatten(1, (-1, _BLOCK))
    best = blocks.amax(-1).topk(min(count, blocks.shape[1]), sorted=False).indices
    index = (best[..., None] * _BLOCK + torch.arange(_BLOCK, device=best.device)).flatten(1)
    return index.gather(1, strengths.gather(1, index).topk(min(count, index.shape[1]), sorted=False).indices)


def _most(selected: Tensor) -> int:
    """The largest count in the batch. This synchronises, which only ``count=ALL`` may."""
    return int(selected.sum(1).max()) if len(selected) else 0


def _cap(strengths: Tensor, count: int) -> int:
    return max(_most(strengths > 0), 1) if count == ALL else max(_CANDIDATES_PER_KEYPOINT * count, _MIN_CANDIDATES)


def _candidate_strengths(gaussians: Tensor, peak_threshold: float) -> Tensor:
    """The absolute difference of Gaussians at candidates, zero at the other interior elements."""
    dog = gaussians[:, 1:] - gaussians[:, :-1]
    return torch.where(is_candidate(dog, peak_threshold), dog[:, 1:-1, 1:-1, 1:-1].abs(), 0)


def _band_candidates(band: Tensor, near: Tensor | None, threshold: float, count: int) -> tuple[Tensor, ...]:
    """The absolute value, level, y and x of the strongest candidates inside ``(B, depth, rows, width)``."""
    step = max(chunk_length(band.shape[0] * band.shape[1] * band.shape[3], band), 32)
    tops = range(0, band.shape[2] - 2, step)
    strengths = join([_candidate_strengths(band[:, :, top : top + step + 2], threshold) for top in tops], dim=2)
    strengths = strengths if near is None else torch.where(near, strengths, 0)
    levels, rows, columns = strengths.shape[1:]
    strengths = F.pad(strengths.flatten(1), (0, -levels * rows * columns % _BLOCK))
    index = _strongest(strengths, _cap(strengths, count))
    row = index // columns
    return strengths.gather(1, index), row // rows + 1, row % rows + 1, index % columns + 1


def _find_candidates(
    data: Tensor, mask: Tensor | None, first_octave: int, sizes: list[int], depth: int, threshold: float, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Level, y and x, ``(B,M)``, in the order of the scale space. The level is zero in a slot without a candidate."""
    # One number for each place, so that one sort puts them in order.
    pitch, area = sizes[1], sizes[0] * sizes[1]
    strengths, places = [data.new_zeros(len(data), 1)], [data.new_zeros(len(data), 1, dtype=torch.int64)]
    for index, octave in enumerate(layout.split_octaves(data, sizes, depth)):
        height, width = octave.shape[-2:]
        if min(height, width) < 3:
            break
        near = None if mask is None else _near_mask(mask, first_octave + index, height, width)
        rows = max(_BAND_PIXELS // width, 1)
        for top in range(0, height - 2, rows):
            band = octave[:, :, top : top + rows + 2], None if near is None else near[:, :, top : top + rows]
            strength, level, y, x = _band_candidates(*band, threshold, count)
            strengths.append(strength)
            places.append(torch.where(strength > 0, (level + index * depth) * area + (y + top) * pitch + x, 0))
    merged = torch.cat(strengths, dim=1)
    chosen = merged.topk(min(_cap(merged, count), merged.shape[1]), sorted=False).indices
    place = torch.cat(places, dim=1).gather(1, chosen).sort(dim=1).values
    return place // area, place % area // pitch, place % pitch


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
    level, y, x = _find_candidates(data, mask, first_octave, sizes, depth, peak_threshold, count)
    planes = layout.locate_levels(level, sizes, depth)
    height, width = planes[..., 1], planes[..., 2]
    dx, dy, ds, value, trace, determinant = fit_peak(gather_cubes(data, planes, y, x))
    for _ in range(MAX_FITS - 1):
        x = x + ((dx > MOVE_BEYOND) & (x < width - 2)).long() - ((dx < -MOVE_BEYOND) & (x > 1)).long()
        y = y + ((dy > MOVE_BEYOND) & (y < height - 2)).long() - ((dy < -MOVE_BEYOND) & (y > 1)).long()
        dx, dy, ds, value, trace, determinant = fit_peak(gather_cubes(data, planes, y, x))

    keep = (level > 0) & (value.abs() > peak_threshold) & (edge_margin(trace, determinant, edge_threshold) > 0)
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

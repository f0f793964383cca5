"""The discrete part of detection: which extrema of the difference of Gaussians become keypoints.

A candidate is a strict extremum among its 26 neighbours. It is kept if its fit stays near, and is neither faint nor on
an edge. See sections 3.1 and 4 of Lowe (IJCV 2004), with the thresholds of VLFeat's ``vl_sift_detect``.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.extrema import is_candidate
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.quadratic import MAX_FITS, MOVE_BEYOND, fit_quadratic, is_stable_fit
from torchdesc._types.layout import MAX_OFFSET, UNUSED, Layout
from torchdesc._types.numerics import stable_argsort
from torchdesc._types.tables import constant

ALL = -1

# To keep shapes static, the definition refines only the strongest candidates of an image.
_CANDIDATES_PER_KEYPOINT = 8
_MIN_CANDIDATES = 8192
# No image has more candidates than about one in so many pixels of its first octave. Small ones get room to spare.
PIXELS_PER_PEAK = 16
_SPARE_CANDIDATES = 2**17
_REFINED_AT_ONCE = 2**18
_BLOCK = 16
_BAND_PIXELS = 2**20
# How far refinement can carry a candidate, in its octave's pixels.
DRIFT = 7


class Search(NamedTuple):
    """Which peaks to find.

    Attributes:
        peak_threshold: least absolute difference of Gaussians.
        edge_threshold: largest ratio of the two curvatures.
        slots: how many, or ``ALL``.
        scale_power: a peak's strength is its absolute difference of Gaussians times its level's blur to this power.
    """

    peak_threshold: float
    edge_threshold: float
    slots: int
    scale_power: float


def weigh_by_level(scores: Tensor, levels: Tensor, layout: Layout, scale_power: float) -> Tensor:
    return scores * constant(layout.blurs(scale_power), scores)[levels] if scale_power else scores


def _near_mask(mask: Tensor, octave: int, height: int, width: int) -> Tensor:
    """The pixels of an octave from which refinement could reach the mask."""
    near = mask[:, None].float()
    if octave > 0:
        near = F.pad(near, (0, -near.shape[-1] % 2**octave, 0, -near.shape[-2] % 2**octave))
        near = F.max_pool2d(near, 2**octave)
    near = F.max_pool2d(near, (1, 2 * DRIFT + 1), stride=1, padding=(0, DRIFT))
    near = F.max_pool2d(near, (2 * DRIFT + 1, 1), stride=1, padding=(DRIFT, 0))
    if octave < 0:
        near = F.interpolate(near, scale_factor=2.0**-octave)
    return near[..., 1 : height - 1, 1 : width - 1] > 0


def _strongest(strengths: Tensor, count: int) -> Tensor:
    """Indices of the largest values. They lie in the ``count`` largest blocks, so search those."""
    blocks = strengths.unflatten(1, (-1, _BLOCK))
    best = blocks.amax(-1).topk(min(count, blocks.shape[1]), sorted=False).indices
    index = (best[..., None] * _BLOCK + torch.arange(_BLOCK, device=best.device)).flatten(1)
    return index.gather(1, strengths.gather(1, index).topk(min(count, index.shape[1]), sorted=False).indices)


def _most(selected: Tensor) -> int:
    """The largest count in the batch. This synchronises, which only ``count=ALL`` may."""
    return int(selected.sum(1).max()) if len(selected) else 0


def _cap(strengths: Tensor, count: int, pixels: int) -> int:
    """How many candidates to keep for ``count`` slots, from a region of so many pixels."""
    if count == ALL:
        return max(_most(strengths > 0), 1)
    wanted = max(_CANDIDATES_PER_KEYPOINT * count, _MIN_CANDIDATES)
    return min(wanted, max(pixels // PIXELS_PER_PEAK, _SPARE_CANDIDATES))


def _candidate_strengths(gaussians: Tensor, peak_threshold: float) -> Tensor:
    """The absolute difference of Gaussians at candidates, zero at the other interior elements."""
    dog = gaussians[:, 1:] - gaussians[:, :-1]
    return torch.where(is_candidate(dog, peak_threshold), dog[:, 1:-1, 1:-1, 1:-1].abs(), 0)


def _band_candidates(band: Tensor, near: Tensor | None, threshold: float, count: int) -> tuple[Tensor, ...]:
    """The absolute value, level, y and x of the strongest candidates inside ``(B, depth, rows, width)``."""
    images = 1 if is_symbolic(band.shape[0]) else band.shape[0]
    step = max(chunk_length(images * band.shape[1] * band.shape[3], band), 32)
    tops = range(0, band.shape[2] - 2, step)
    strengths = join([_candidate_strengths(band[:, :, top : top + step + 2], threshold) for top in tops], dim=2)
    strengths = strengths if near is None else torch.where(near, strengths, 0)
    levels, rows, columns = strengths.shape[1:]
    strengths = F.pad(strengths.flatten(1), (0, -levels * rows * columns % _BLOCK))
    index = _strongest(strengths, _cap(strengths, count, rows * columns))
    row = index // columns
    return strengths.gather(1, index), row // rows + 1, row % rows + 1, index % columns + 1


def _find_candidates(
    data: Tensor, mask: Tensor | None, layout: Layout, search: Search
) -> tuple[Tensor, Tensor, Tensor]:
    """Level, y and x, ``(B,M)``, in the order of the scale space. The level is zero in a slot without a candidate."""
    # One number for each place, so that one sort puts them in order.
    pitch = layout.octaves()[0].width
    area = layout.octaves()[0].area()
    strengths = [data.new_zeros(data.shape[0], 1)]
    places = [data.new_zeros(data.shape[0], 1, dtype=torch.int64)]
    for index, octave in enumerate(layout.split(data)):
        height, width = octave.shape[-2:]
        if min(height, width) < 3:
            break
        near = None if mask is None else _near_mask(mask, layout.first_octave + index, height, width)
        rows = max(_BAND_PIXELS // width, 1)
        for top in range(0, height - 2, rows):
            band = octave[:, :, top : top + rows + 2], None if near is None else near[:, :, top : top + rows]
            strength, level, y, x = _band_candidates(*band, search.peak_threshold, search.slots)
            strengths.append(strength)
            places.append(torch.where(strength > 0, (level + index * layout.depth()) * area + (y + top) * pitch + x, 0))
    merged, all_places = torch.cat(strengths, dim=1), torch.cat(places, dim=1)
    merged = weigh_by_level(merged, all_places // area, layout, search.scale_power)
    chosen = merged.topk(min(_cap(merged, search.slots, area), merged.shape[1]), sorted=False).indices
    place = all_places.gather(1, chosen).sort(dim=1).values
    return place // area, place % area // pitch, place % pitch


def _refine(
    data: Tensor, mask: Tensor | None, layout: Layout, search: Search, level: Tensor, y: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The row and column where each candidate's fit settles, whether it passes the tests, and its height."""
    at = layout.addresses(level)
    depth = layout.depth()
    height, width = at.height, at.width
    fit = fit_quadratic(data, at, y, x)
    for _ in range(MAX_FITS - 1):
        dx, dy, _ = fit.offsets.unbind(0)
        x = x + ((dx > MOVE_BEYOND) & (x < width - 2)).long() - ((dx < -MOVE_BEYOND) & (x > 1)).long()
        y = y + ((dy > MOVE_BEYOND) & (y < height - 2)).long() - ((dy < -MOVE_BEYOND) & (y > 1)).long()
        fit = fit_quadratic(data, at, y, x)

    dx, dy, ds = fit.offsets.unbind(0)
    value = fit.value
    keep = (level > 0) & (value.abs() > search.peak_threshold)
    keep = keep & is_stable_fit(fit, search.edge_threshold)
    for position, offset, size in ((x, dx, width), (y, dy, height), (level % depth, ds, depth)):
        keep = keep & (offset.abs() < MAX_OFFSET) & (position + offset >= 0) & (position + offset <= size - 1)
    if mask is not None:
        pixel = layout.pixel_sizes(level, data)
        row = torch.where(keep, (y + dy) * pixel + 0.5, 0).long().clamp(max=mask.shape[1] - 1)
        column = torch.where(keep, (x + dx) * pixel + 0.5, 0).long().clamp(max=mask.shape[2] - 1)
        keep = keep & mask.flatten(1).gather(1, row * mask.shape[2] + column)

    return y, x, keep, value.abs()


def _like(data: Tensor, search: Search, **_: Any) -> Peaks:
    count = torch.library.get_ctx().new_dynamic_size() if search.slots == ALL else search.slots
    return Peaks(*(data.new_empty(data.shape[0], count, dtype=torch.int64) for _ in Peaks._fields))


@primitive(_like)
def find_peaks(data: Tensor, mask: Tensor | None, layout: Layout, search: Search) -> Peaks:
    """The strongest stable peaks of each image, strongest first, and then unused slots.

    Args:
        data: ``(B,N)``, a scale space.
        mask: ``(B,H,W)`` bools, read at the image pixel nearest to the refined peak.
        layout: of ``data``.
        search: the tests that a peak must pass.
    """
    level, y, x = _find_candidates(data, mask, layout, search)
    pieces = zip(*[values.split(_REFINED_AT_ONCE, 1) for values in (level, y, x)])
    refined = [_refine(data, mask, layout, search, *piece) for piece in pieces]
    y, x, keep, heights = [join(list(field), 1) for field in zip(*refined)]
    scores = torch.where(keep, weigh_by_level(heights, level, layout, search.scale_power), 0)
    count = _most(scores > 0) if search.slots == ALL else search.slots
    order = stable_argsort(scores, descending=True)[:, :count]

    def slots(values: Tensor, unused: int) -> Tensor:
        return F.pad(torch.where(keep, values, unused).gather(1, order), (0, count - order.shape[1]), value=unused)

    return Peaks(slots(level, UNUSED), slots(y, 0), slots(x, 0))

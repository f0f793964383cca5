"""SIFT on a large image, without ever holding its first octave, which is three quarters of the scale space.

That octave is built in overlapping bands of rows. Each also gives its rows of the next octave's first level, from
which the rest is built whole. The features are those of one pass.

With plain settings, each part is searched and described alone. Some settings tie the parts together: the choice among
all peaks, and descriptors that read several octaves. Then a first sweep finds the keypoints, and a second one builds
the bands again to describe them.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdesc._description.frame_pooling import Histograms, grids_of
from torchdesc._description.sift import from_histograms
from torchdesc._detection.detector import fill_slots, fit_and_orient, search_for, select_peaks
from torchdesc._primitives.gradients.cell_grids import CellGrids
from torchdesc._primitives.gradients.sift_histograms import Bins, frame_histograms
from torchdesc._primitives.keypoints.arrangement import Detected
from torchdesc._primitives.keypoints.dominant_angles import Orientations
from torchdesc._primitives.keypoints.orientation_histograms import REACH
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks
from torchdesc._primitives.keypoints.peaks import ALL, DRIFT, Search, find_peaks, weigh_by_level
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.slots import Slots
from torchdesc._primitives.shared.windows import Extent
from torchdesc._types.frames import pad_slots, take_slots, zero_unused
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.numerics import stable_argsort
from torchdesc._types.results import Features
from torchdesc._types.scale_space import ScaleSpace

BAND_PIXELS = 2**22
_Result = TypeVar("_Result")

# The settings for which bands give the features of one pass whatever their values. Any other must have its default.
_ANY_VALUE = {
    "pyramid": "num_octaves levels_per_octave base_sigma nominal_sigma blur",
    "detector": "max_keypoints peak_threshold edge_threshold max_orientations upright scale_power",
    "descriptor": (
        "spatial_bins orientation_bins magnification window_size clip norm_threshold root as_bytes norm_floor"
    ),
}
_IN_TWO_SWEEPS = {"detector": "spread drop_duplicates", "descriptor": "domain_sizes"}


class _Part(NamedTuple):
    """A piece of the scale space.

    Attributes:
        space: its levels.
        first_level: the number of its first level in the whole space.
        shift: the image row at which it starts.
        own: the image rows that belong to it. The others only give it surroundings.
        mask: where it detects, or None for everywhere.
    """

    space: ScaleSpace
    first_level: int
    shift: int
    own: range
    mask: Tensor | None


def _has_defaults(stage: Any, settings: Iterable[str]) -> bool:
    return all(getattr(stage, name) == stage._defaults[name] for name in settings)


def unlisted_settings(sift: Any, stage: str) -> set[str]:
    listed = _ANY_VALUE[stage].split() + _IN_TWO_SWEEPS.get(stage, "").split()
    return getattr(sift, stage)._defaults.keys() - listed


def suits(sift: Any, layout: Layout) -> bool:
    """Whether the image is large, and the settings are known to work in bands."""
    is_large = layout.num_octaves > 1 and layout.height * layout.width > 2 * BAND_PIXELS
    return is_large and all(_has_defaults(getattr(sift, stage), unlisted_settings(sift, stage)) for stage in _ANY_VALUE)


def _halo(sift: Any, layout: Layout, first_blur: float) -> int:
    """The image rows to either side that a keypoint's blurs, refinement and windows can reach."""
    blurs = sum(math.ceil(4 * (step.sigma or 0)) for step in layout.steps(first_blur)[: layout.depth()])
    window = max(math.sqrt(0.5) * (sift.spatial_bins + 1) * sift.magnification, REACH) * layout.largest_sigma()
    return math.ceil((blurs + window + 2 * DRIFT) / 2)


def _bands(sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout, pixels: int) -> Iterator[_Part]:
    """The first octave, about so many of the image's pixels at a time."""
    first_blur = layout.first_blur(sift.nominal_sigma, sift._blur_for(layout.height, layout.width))
    halo = _halo(sift, layout, first_blur)
    rows = max(pixels // layout.width, 4 * halo)
    for top in range(0, layout.height, rows):
        start, stop = max(top - halo, 0), min(top + rows + halo, layout.height)
        own = torch.zeros_like(grey[0, :, start:stop], dtype=torch.bool)
        own[:, top - start : top - start + rows] = True if mask is None else mask[:, top : top + rows]
        band = layout._replace(height=stop - start, num_octaves=1)
        # No name here may hold the band, or it would still be in memory while the next one is built.
        yield _Part(
            ScaleSpace(gaussian_pyramid(grey[0, :, start:stop], band, first_blur)[None], *band, grey.dtype),
            0,
            start,
            range(top, top + rows),
            own,
        )


def _sweep(
    visit: Callable[[_Part], _Result], sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout, pixels: int
) -> tuple[list[_Result], _Part]:
    """What ``visit`` gives for each band and then for the other octaves; and those octaves."""
    halved, results = torch.empty_like(grey[0]), []
    for band in _bands(sift, grey, mask, layout, pixels):
        results.append(visit(band))
        rows = slice(band.own.start - band.shift, band.own.stop - band.shift)
        level = band.space.octaves[0][0, :, layout.levels_per_octave]
        halved[:, band.own.start : band.own.stop] = level[:, ::2, ::2][:, rows]
        del band, level
    coarse = layout._replace(first_octave=0, num_octaves=layout.num_octaves - 1)
    space = ScaleSpace(gaussian_pyramid(halved, coarse, 0.0)[None], *coarse, grey.dtype)
    rest = _Part(space, layout.depth(), 0, range(layout.height), mask)
    return [*results, visit(rest)], rest


def _in_one_sweep(sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout) -> Features:
    def describe(part: _Part) -> Features:
        keypoints = sift.detector(part.space, part.mask)
        frames = zero_unused(keypoints.frames + grey.new_tensor([0, part.shift, 0, 0]), keypoints.valid)
        return Features(frames, keypoints.scores, keypoints.valid, sift.descriptor(keypoints))

    parts, _ = _sweep(describe, sift, grey, mask, layout, BAND_PIXELS)
    merged = Features(*(torch.cat(field, 1) for field in zip(*parts)))
    order = stable_argsort(torch.where(merged.valid, merged.scores, -1), descending=True)
    return Features(*(take_slots(field, order[:, : sift.max_keypoints or int(merged.valid.sum())]) for field in merged))


class _Candidates(NamedTuple):
    """The fields of ``Peaks``, ``Fits`` and ``Orientations`` for one image, without unused slots."""

    levels: Tensor
    rows: Tensor
    columns: Tensor
    centres: Tensor
    sigmas: Tensor
    scores: Tensor
    angles: Tensor
    exists: Tensor

    def take(self, index: Tensor) -> "_Candidates":
        return _Candidates(*[field[:, index] for field in self])


def _candidates(detector: Any, search: Search, part: _Part) -> _Candidates:
    """A part's peaks in the whole space's levels and pixels. A band is in the doubled octave, with two rows for one."""
    data, layout = part.space.data, part.space.layout
    peaks = find_peaks(data[:, 0], part.mask, layout, search)
    peaks = Peaks(*[field[:, peaks.levels[0] != UNUSED] for field in peaks])
    fits, found = fit_and_orient(detector, data, peaks, layout)
    centres = fits.centres + data.new_tensor([0, 2 * part.shift])
    places = peaks.levels + part.first_level, peaks.rows + 2 * part.shift, peaks.columns
    return _Candidates(*places, centres, fits.sigmas, fits.scores, found.angles, found.exists)


def _chosen(detector: Any, found: _Candidates, search: Search, mask: Tensor | None, layout: Layout) -> Detected:
    """The detector's choice among the candidates of all parts."""

    def places(peaks: Any) -> Tensor:
        return ((peaks.levels * 2 * layout.height + peaks.rows) * 2 * layout.width + peaks.columns)[0]

    found = found.take(places(found).argsort(stable=True))
    strongest = stable_argsort(weigh_by_level(found.scores, found.levels, layout, search.scale_power), descending=True)
    pool = found.take(strongest[0, : None if search.slots == ALL else search.slots])
    peaks = select_peaks(detector, Peaks(pool.levels, pool.rows, pool.columns), found.scores, mask, layout)
    kept = found.take(torch.searchsorted(places(found), places(peaks)[peaks.levels[0] != UNUSED]))
    fits, orientations = Fits(kept.centres, kept.sigmas, kept.scores), Orientations(kept.angles, kept.exists)
    return fill_slots(detector, fits, orientations, kept.levels, layout)


def _votes(part: _Part, grids: CellGrids, bins: Bins, extent: Extent, layout: Layout) -> Tensor:
    """The histograms of the grids that lie in this part, and zeros for the others."""
    data, own_layout = part.space.data, part.space.layout
    levels = grids.levels - part.first_level
    rows = (grids.centres[..., 1] * layout.pixel_sizes(grids.levels, data)).clamp(0, layout.height - 1)
    is_own = (levels >= 0) & (levels < own_layout.num_octaves * layout.depth())
    is_own &= (rows >= part.own.start) & (rows < part.own.stop)
    centres = grids.centres - data.new_tensor([0, 2 * part.shift])
    levels = torch.where(is_own, levels, UNUSED)
    return frame_histograms(data, levels, centres, grids.to_cells, grids.turns, own_layout, bins, extent)


def _in_two_sweeps(sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout) -> Features:
    # Smaller bands leave room for the candidates and the votes, and their buffers are small enough to be used again.
    detector, descriptor, pixels = sift.detector, sift.descriptor, BAND_PIXELS // 4
    search = search_for(detector, grey, layout)
    parts, rest = _sweep(functools.partial(_candidates, detector, search), sift, grey, mask, layout, pixels)
    found = _chosen(detector, _Candidates(*(torch.cat(field, 1) for field in zip(*parts))), search, mask, layout)

    used = int(found.valid.sum())
    slots = Slots(grey, layout, found.frames[:, :used], found.valid[:, :used], found.levels[:, :used])
    bins = Bins(descriptor.spatial_bins, descriptor.orientation_bins, descriptor.window_size)
    grids, extent = grids_of(slots, bins, descriptor.magnification, descriptor.domain_sizes)
    votes = _votes(rest, grids, bins, extent, layout)
    del rest
    for band in _bands(sift, grey, mask, layout, pixels):
        votes += _votes(band, grids, bins, extent, layout)
        del band
    descriptors = from_histograms(descriptor, Histograms(votes, grids.sides[..., None, None]), grey.dtype)
    return Features(found.frames, found.scores, found.valid, pad_slots(descriptors, found.valid.shape[1]))


def extract_in_bands(sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout) -> Features:
    """For ``(1,1,H,W)`` floats, and a mask of that shape or None."""
    is_plain = all(_has_defaults(getattr(sift, stage), names.split()) for stage, names in _IN_TWO_SWEEPS.items())
    return (_in_one_sweep if is_plain else _in_two_sweeps)(sift, grey, None if mask is None else mask[0] != 0, layout)

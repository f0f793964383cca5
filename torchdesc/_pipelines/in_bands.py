"""Plain SIFT on a large image, without ever holding its first octave, which is three quarters of the scale space.

That octave is built, searched and described in overlapping bands of rows. Each also gives its rows of the next
octave's first level, from which the rest is built whole. The features are those of one pass.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._base.frames import take_slots, zero_unused
from torchdesc._base.layout import Layout
from torchdesc._base.numerics import stable_argsort
from torchdesc._base.results import Features
from torchdesc._base.scale_space import ScaleSpace
from torchdesc._primitives.orientation_histograms import REACH
from torchdesc._primitives.peaks import DRIFT
from torchdesc._primitives.pyramid import gaussian_pyramid

BAND_PIXELS = 2**22

# The settings for which bands give the features of one pass whatever their values. Any other must have its default.
_ANY_VALUE = {
    "pyramid": "num_octaves levels_per_octave base_sigma nominal_sigma blur",
    "detector": "max_keypoints peak_threshold edge_threshold max_orientations upright scale_power",
    "descriptor": (
        "spatial_bins orientation_bins magnification window_size clip norm_threshold root as_bytes norm_floor"
    ),
}


def suits(sift: Any, layout: Layout) -> bool:
    """Whether the image is large, and the settings are known to work in bands."""
    for name, allowed in _ANY_VALUE.items():
        stage = getattr(sift, name)
        others = stage._defaults.keys() - allowed.split()
        if any(getattr(stage, setting) != stage._defaults[setting] for setting in others):
            return False
    return layout.num_octaves > 1 and layout.height * layout.width > 2 * BAND_PIXELS


def _halo(sift: Any, layout: Layout, first_blur: float) -> int:
    """The image rows to either side that a keypoint's blurs, refinement and windows can reach."""
    blurs = sum(math.ceil(4 * (step.sigma or 0)) for step in layout.steps(first_blur)[: layout.depth])
    window = max(math.sqrt(0.5) * (sift.spatial_bins + 1) * sift.magnification, REACH) * layout.largest_sigma
    return math.ceil((blurs + window + 2 * DRIFT) / 2)


def extract_in_bands(sift: Any, grey: Tensor, mask: Tensor | None, layout: Layout) -> Features:
    """For ``(1,1,H,W)`` floats, and a mask of that shape or None."""
    first_blur = layout.first_blur(sift.nominal_sigma, sift.pyramid.blur)
    halo, height = _halo(sift, layout, first_blur), layout.height
    rows, halved, parts = max(BAND_PIXELS // layout.width, 4 * halo), torch.empty_like(grey[0]), []

    def describe(images: Tensor, part: Layout, blur: float, mask: Tensor | None, shift: int) -> ScaleSpace:
        space = ScaleSpace(gaussian_pyramid(images, part, blur)[None], *part, grey.dtype)
        keypoints = sift.detector(space, mask)
        frames = zero_unused(keypoints.frames + grey.new_tensor([0, shift, 0, 0]), keypoints.valid)
        parts.append(Features(frames, keypoints.scores, keypoints.valid, sift.descriptor(keypoints)))
        return space

    for top in range(0, height, rows):
        start, stop = max(top - halo, 0), min(top + rows + halo, height)
        own = torch.zeros_like(grey[..., start:stop, :], dtype=torch.bool)
        own[..., top - start : top - start + rows, :] = True if mask is None else mask[..., top : top + rows, :] != 0
        band = layout._replace(height=stop - start, num_octaves=1)
        level = describe(grey[0, :, start:stop], band, first_blur, own, start).octaves[0][
            0, :, layout.levels_per_octave
        ]
        halved[:, top : top + rows] = level[:, ::2, ::2][:, top - start : top - start + rows]
        del level
    describe(halved, layout._replace(first_octave=0, num_octaves=layout.num_octaves - 1), 0.0, mask, 0)

    merged = Features(*(torch.cat(field, 1) for field in zip(*parts)))
    order = stable_argsort(torch.where(merged.valid, merged.scores, -1), descending=True)
    return Features(*(take_slots(field, order[:, : sift.max_keypoints or int(merged.valid.sum())]) for field in merged))

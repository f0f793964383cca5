"""The position, scale and height of peaks, between the pixels and levels.

With the slopes ``g`` and the Hessian ``H`` of the difference of Gaussians ``d``, a peak has the offset ``o = -H⁻¹ g``
and the value ``d + g·o / 2``. See section 4 of Lowe (IJCV 2004).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.quadratic import fit_quadratic
from torchdesc._types.layout import Layout


class Peaks(NamedTuple):
    """``(B,K)`` each: the pixels around which peaks are fitted. A slot without a peak has the level ``UNUSED``."""

    levels: Tensor
    rows: Tensor
    columns: Tensor


class Fits(NamedTuple):
    """``(B,K,2)`` x and y and ``(B,K)`` scales, in each level's pixels; and absolute differences of Gaussians."""

    centres: Tensor
    sigmas: Tensor
    scores: Tensor


def _like(data: Tensor, peaks: Peaks, **_: Any) -> Fits:
    slots = peaks.levels.shape
    return Fits(data.new_empty(*slots, 2), data.new_empty(slots), data.new_empty(slots))


@primitive(_like, differentiable=("data",))
def fit_peaks(data: Tensor, peaks: Peaks, layout: Layout) -> Fits:
    """The differentiable half of detection. Unused slots get a score of zero and a harmless circle.

    Args:
        data: ``(B,1,N)``, a scale space.
        peaks: from :func:`find_peaks`.
        layout: of ``data``.
    """
    fit = fit_quadratic(data.squeeze(1), layout.addresses(peaks.levels), peaks.rows, peaks.columns)
    dx, dy, ds = fit.offsets.unbind(0)
    index = peaks.levels.clamp(min=0) % layout.depth()
    sigmas = layout.base_sigma * torch.exp2((index + ds) / layout.levels_per_octave)
    return Fits(torch.stack([peaks.columns + dx, peaks.rows + dy], dim=-1), sigmas, fit.value.abs())

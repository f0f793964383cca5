"""Histograms of gradient direction around keypoints.

A pixel at the distance ``r`` votes ``|gradient| exp(-r² / 2 (1.5 sigma)²)``, shared between the two nearest of 36 bins.
See section 5 of Lowe (IJCV 2004), and VLFeat's ``vl_sift_calc_keypoint_orientations``.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_keypoints
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.windows import Extent, polar, share, sum_by_bin, window_gradients, window_shape
from torchdesc._types.layout import UNUSED, Layout

BINS = 36
# The orientation window's standard deviation and radius, in sigmas of the keypoint.
WINDOW_SIGMAS = 1.5
REACH = 4.5
# VLFeat's atan2 is a cubic, up to 0.006 rad off. The exact one would put other peaks above the cut, for 0.3% of frames.
CUBIC = 0.1821
LINEAR = math.pi / 4 + CUBIC


def window_extent(largest_sigma: float, any_size: bool) -> Extent:
    return Extent(float(max(math.floor(REACH * largest_sigma), 1)), any_size)


def _cubic_atan2(y: Tensor, x: Tensor) -> Tensor:
    # Signs that are never zero, unlike that of abs, keep the derivative on the axes.
    x_sign, y_sign = (x.detach().sign() + 0.5).sign(), (y.detach().sign() + 0.5).sign()
    across, down = x * x_sign, y * y_sign
    ratio = (across - down) / (across + down)
    from_vertical = (LINEAR - CUBIC * ratio * ratio) * ratio + math.pi / 4
    return (math.pi / 2 - x_sign * from_vertical) * y_sign


def _like(data: Tensor, levels: Tensor, **_: Any) -> Tensor:
    return data.new_empty(*levels.shape, BINS)


@primitive(_like, differentiable=("data", "centres", "sigmas"))
def orientation_histograms(
    data: Tensor, levels: Tensor, centres: Tensor, sigmas: Tensor, layout: Layout, extent: Extent
) -> Tensor:
    """``(B,K,36)``, zero in unused slots.

    Args:
        data: ``(B,1,N)``, a scale space.
        levels: ``(B,K)``, the level to read for each keypoint, or ``UNUSED``.
        centres: ``(B,K,2)``, x and y in that level's pixels.
        sigmas: ``(B,K)``, likewise.
        layout: of ``data``.
        extent: how far the windows reach.
    """
    radii = torch.where(levels == UNUSED, 0, torch.floor(REACH * sigmas.detach()))
    shape, too_large = window_shape(layout, extent, radii)

    def histograms(data: Tensor, levels: Tensor, centres: Tensor, sigma: Tensor) -> Tensor:
        gx, gy, dx, dy = window_gradients(data, layout.addresses(levels), centres, shape, margin=0)
        norm, direction, turn = polar(gx, gy, BINS, shift=-0.5, atan2=_cubic_atan2)
        sigma = sigma[..., None, None, None]
        squared = dx * dx + dy * dy
        radius = torch.floor(REACH * sigma.detach()).clamp(min=1)
        weight = norm * torch.exp((squared * (-0.5 / (WINDOW_SIGMAS * sigma) ** 2)).clamp(min=-40))
        weight = weight * (squared < radius * radius + 0.6)
        lower, upper = sum_by_bin(share([weight], turn), direction, BINS)
        return (lower + upper.roll(1, -1))[:, :, 0]

    sums = map_keypoints(histograms, data, levels, centres, sigmas, cost=shape[0] * shape[1])
    return sums if too_large is None else sums.masked_fill(too_large[..., None], torch.nan)

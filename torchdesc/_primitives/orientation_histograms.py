"""Histograms of gradient direction around keypoints."""

import math

import torch
from torch import Tensor

from torchdesc._primitives.chunks import map_keypoints
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.windows import polar, share, sum_by_bin, window_gradients

BINS = 36
# The orientation window's standard deviation and radius, in sigmas of the keypoint.
WINDOW_SIGMAS = 1.5
REACH = 4.5
# VLFeat's atan2 is a cubic, up to 0.006 rad off. The exact one would put other peaks above the cut, for 0.3% of frames.
CUBIC = 0.1821
LINEAR = math.pi / 4 + CUBIC


def _cubic_atan2(y: Tensor, x: Tensor) -> Tensor:
    # Signs that are never zero, unlike that of abs, keep the derivative on the axes.
    x_sign, y_sign = (x.detach().sign() + 0.5).sign(), (y.detach().sign() + 0.5).sign()
    across, down = x * x_sign, y * y_sign
    ratio = (across - down) / (across + down)
    from_vertical = (LINEAR - CUBIC * ratio * ratio) * ratio + math.pi / 4
    return (math.pi / 2 - x_sign * from_vertical) * y_sign


def _orientation_histograms(data: Tensor, planes: Tensor, circles: Tensor, largest_sigma: float) -> Tensor:
    """``(B,K,36)`` from ``(B,1,N)`` data, around ``(B,K,3)`` x, y and sigma in the pixels of the levels ``planes``.

    A plane of height zero marks an unused slot.
    """
    side = 2 * max(math.floor(REACH * largest_sigma), 1) + 1

    def histograms(data: Tensor, planes: Tensor, circles: Tensor) -> Tensor:
        x, y, sigma = circles.unbind(-1)
        gx, gy, dx, dy = window_gradients(data, planes, x, y, [side, side], margin=0)
        norm, direction, turn = polar(gx, gy, BINS, shift=-0.5, atan2=_cubic_atan2)
        sigma, squared = sigma[..., None, None, None], dx * dx + dy * dy
        radius = torch.floor(REACH * sigma.detach()).clamp(min=1)
        weight = norm * torch.exp((squared * (-0.5 / (WINDOW_SIGMAS * sigma) ** 2)).clamp(min=-40))
        weight = weight * (squared < radius * radius + 0.6)
        lower, upper = sum_by_bin(share([weight], turn), direction, BINS)
        return (lower + upper.roll(1, -1))[:, :, 0]

    return map_keypoints(histograms, data, planes, circles, cost=side * side)


orientation_histograms = Primitive(
    _orientation_histograms,
    lambda data, planes, *_: data.new_empty(*planes.shape[:2], BINS),
    differentiable=(0, 2),
)

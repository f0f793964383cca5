"""The distance between the soft census transforms of two images.

For each offset in a square around a pixel, with ``d`` the neighbour less the centre,

    sign = d / sqrt(temperature² + d²)
    term = e / (SATURATION + e),  with  e = (sign in the image - sign in the target)²

and the pixel's distance is the mean term. See Meister, Hur and Roth, "UnFlow" (AAAI 2018).
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._dispatch.chunks import recomputed
from torchdesc._dispatch.primitive import primitive
from torchdesc._types.divergence import showing_divergence

SATURATION = 0.1
# A finite difference is cut to this size. Its sign is one by then, and an overflowing square would make it zero.
LARGEST_DIFFERENCE = 1e18


class Census(NamedTuple):
    """The square's radius, the temperature, and whether all hidden pixels read as zero or only those not finite."""

    radius: int
    temperature: float
    hides_all: bool


def _with_hidden_pixels(images: Tensor, mask: Tensor | None, hides_all: bool) -> Tensor:
    if mask is None:
        return images
    is_visible = mask[:, None] != 0
    if hides_all:
        return torch.where(is_visible, images, 0)
    return torch.where(is_visible | images.isfinite(), showing_divergence(images), 0)


def _row_of_terms(images: Tensor, targets: Tensor, row: int, radius: int, temperature: float) -> Tensor:
    """The sum over one row of the square, at the pixels inside the border."""
    height, width = images.shape[2] - 2 * radius, images.shape[3] - 2 * radius

    def sign(side: Tensor, column: int) -> Tensor:
        difference = side[..., row : row + height, column : column + width] - side[..., radius:-radius, radius:-radius]
        # Clamping would hide an infinity, and would give a NaN the gradient zero.
        clamped = difference.clamp(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
        difference = torch.where(difference.isfinite(), clamped, difference)
        return difference / (difference * difference + temperature**2).sqrt()

    total = images.new_zeros(())
    for column in range(2 * radius + 1):
        squared = (sign(images, column) - sign(targets, column)).square()
        total = total + squared / (squared + SATURATION)
    return total


def _like(images: Tensor, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], *images.shape[2:])


@primitive(_like, differentiable=("images", "targets"))
def census_distances(images: Tensor, targets: Tensor, mask: Tensor | None, census: Census) -> Tensor:
    """``(B,H,W)``, averaged over the channels. It is zero in the border, and NaN where a value read is not finite.

    Args:
        images: ``(B,C,H,W)``, with both sides above twice the radius.
        targets: likewise.
        mask: ``(B,H,W)`` floats, which are zero at the hidden pixels; or None.
        census: the settings.
    """
    radius, temperature, hides_all = census
    images, targets = [_with_hidden_pixels(side, mask, hides_all) for side in (images, targets)]
    total = images.new_zeros(())
    for row in range(2 * radius + 1):
        total = total + recomputed(_row_of_terms, images, targets, row, radius, temperature)
    return F.pad(total.mean(1) / (2 * radius + 1) ** 2, (radius,) * 4)


def have_one_size(images: Tensor, targets: Tensor, mask: Tensor | None, **_: Any) -> bool:
    """For the back ends. A trace skips the module's checks, and a kernel would then read beyond the smaller tensor."""
    return images.shape == targets.shape and (mask is None or mask.shape == images[:, 0].shape)

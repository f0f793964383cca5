"""Histograms of unsigned orientations in square cells.

A pixel votes the norm of its gradient for the bin of its angle modulo 180°, and a cell is the mean of those votes.
See Dalal and Triggs, "Histograms of Oriented Gradients for Human Detection" (CVPR 2005). The details are those of
scikit-image: gradients are central differences without halving, and zero on the border.

Softly, bin ``i`` gets the share ``softmax(sharpness · cos 2(angle - centre[i]))``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import TINY, safe_sqrt, widest
from torchdesc._types.tables import constant

# What float64 leaves out of π.
_PI_REMAINDER = math.sin(math.pi)


class Cells(NamedTuple):
    """A cell's side in pixels, and its number of bins.

    ``levels`` is what an image of integers was divided by, or zero. That division rounds, which would move gradients
    off a bin's edge and break ties between channels. So those choices are made on the integers again.
    """

    size: int
    orientations: int
    levels: float


def bin_edges(orientations: int) -> tuple[tuple[float, float], ...]:
    """A vector along each bin's lower edge. Those at multiples of 45° are exact, as many gradients lie on them."""
    exact = {0: (1.0, 0.0), 1: (1.0, 1.0), 2: (0.0, 1.0), 3: (-1.0, 1.0)}
    angles = [math.pi * index / orientations for index in range(orientations)]
    return tuple(
        [
            exact[4 * index // orientations] if 4 * index % orientations == 0 else (math.cos(angle), math.sin(angle))
            for index, angle in enumerate(angles)
        ]
    )


def doubled_centres(orientations: int) -> tuple[tuple[float, float], ...]:
    """The cosine and the sine of twice each bin's centre."""
    angles = [2 * math.pi * (index + 0.5) / orientations for index in range(orientations)]
    return tuple([(math.cos(angle), math.sin(angle)) for angle in angles])


def _as_given(gradient: Tensor, cells: Cells) -> Tensor:
    """For an image that came as integers, the gradient in those integers again. See :class:`Cells`."""
    return (gradient.detach() * cells.levels).round() if cells.levels else gradient.detach()


def _gradients(images: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """``(N,1,H,W)`` each, of each pixel's strongest channel."""
    # A side of one pixel gets two zeros, which is one too many.
    gx = F.pad(images[..., 2:] - images[..., :-2], (1, 1)).narrow(3, 0, images.shape[3])
    gy = F.pad(images[..., 2:, :] - images[..., :-2, :], (0, 0, 1, 1)).narrow(2, 0, images.shape[2])
    if images.shape[1] == 1:
        return gx, gy
    # The channels of an 8-bit photograph often tie but for rounding, so the norms must round as `hypot` does.
    x, y = widest(_as_given(gx, cells)), widest(_as_given(gy, cells))
    norms = torch.hypot(x, y) if images.dtype == torch.float64 else (x * x + y * y).sqrt().to(images.dtype)
    strongest = norms.argmax(1, keepdim=True)
    return gx.gather(1, strongest), gy.gather(1, strongest)


def _atan2_as_in_numpy(y: Tensor, x: Tensor) -> Tensor:
    """The angle to the last bit as scikit-image has it, because that bit decides the bin on a diagonal.

    Plain CPU tensors go through NumPy itself, whose rounding differs between processors. For all others, angles near a
    diagonal are rounded correctly, as NumPy does without AVX-512. PyTorch's ``atan2`` may be one bit off there.
    """
    if may_inspect(x):
        return torch.from_numpy(np.arctan2(y.numpy(), x.numpy()))
    from_diagonal = (y.abs() - x.abs()) / (y.abs() + x.abs())
    eighths = 2 - x.sign()
    angle = eighths * (math.pi / 4) + (eighths * (_PI_REMAINDER / 4) + from_diagonal * x.sign())
    return torch.where(from_diagonal.abs() < 1e-9, angle * y.sign(), torch.atan2(y, x))


def _hard_bins(gx: Tensor, gy: Tensor, orientations: int) -> Tensor:
    """How many edges lie at or before each gradient, not counting the first."""
    if gx.dtype == torch.float64:  # There the rounding of scikit-image's angle decides at 45°.
        degrees = _atan2_as_in_numpy(gy, gx).rad2deg() % 180
        # An angle just below zero rounds to 180°. That lies beyond the last bin, so it votes for none.
        edges = constant(tuple([180 * index / orientations for index in range(orientations + 1)]), gx)
        return (degrees[..., None] >= edges).sum(-1) - 1
    sign = torch.where((gy < 0) | ((gy == 0) & (gx < 0)), -1, 1)
    x, y = gx * sign, gy * sign
    bins = torch.zeros_like(sign)
    for edge_x, edge_y in bin_edges(orientations)[1:]:
        bins = bins + (y * edge_x >= x * edge_y)
    return bins


def _pooled(shares: Callable[[Tensor, Tensor], Tensor], images: Tensor, cells: Cells) -> Tensor:
    def pool(images: Tensor) -> Tensor:
        gx, gy = _gradients(images, cells)
        return F.avg_pool2d(shares(gx, gy) * safe_sqrt(gx * gx + gy * gy), cells.size)

    return map_items(pool, images, cost=cells.orientations * images.shape[2] * images.shape[3])


def _like(images: Tensor, cells: Cells, **_: Any) -> Tensor:
    count, _channels, height, width = images.shape
    return images.new_empty(count, cells.orientations, height // cells.size, width // cells.size)


@primitive(_like)
def hog_cells(images: Tensor, cells: Cells) -> Tensor:
    """``(N,orientations,rows,columns)``. A cell that reads a value which is not finite is not finite.

    Args:
        images: ``(N,C,H,W)``. Each pixel votes with the first of its channels that have the largest gradient.
        cells: the settings.
    """

    def shares(gx: Tensor, gy: Tensor) -> Tensor:
        bins = _hard_bins(_as_given(gx, cells), _as_given(gy, cells), cells.orientations)
        return bins == torch.arange(cells.orientations, device=gx.device)[:, None, None]

    return _pooled(shares, images, cells)


@primitive(_like, differentiable=("images", "sharpness"))
def soft_hog_cells(images: Tensor, sharpness: Tensor, cells: Cells) -> Tensor:
    """:func:`hog_cells` with soft bins, of a ``sharpness`` that is a scalar."""

    def shares(gx: Tensor, gy: Tensor) -> Tensor:
        centres = constant(doubled_centres(cells.orientations), gx)[..., None, None]
        cosines = (gx * gx - gy * gy) * centres[:, 0] + 2 * gx * gy * centres[:, 1]
        return (cosines / (gx * gx + gy * gy).clamp(min=TINY) * sharpness).softmax(1)

    return _pooled(shares, images, cells)


def images_gradient(d_gx: Any, d_gy: Any, d_images: Any) -> Any:
    """For the back ends: adds the adjoint of the central differences to zeros. It takes arrays and tensors alike."""
    d_images[..., 2:] += d_gx[..., 1:-1]
    d_images[..., :-2] -= d_gx[..., 1:-1]
    d_images[..., 2:, :] += d_gy[..., 1:-1, :]
    d_images[..., :-2, :] -= d_gy[..., 1:-1, :]
    return d_images

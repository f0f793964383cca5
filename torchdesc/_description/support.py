"""A descriptor's support is the set of pixels that it reads. ``DescriptorLoss`` masks by it."""

import functools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.filters import repeat_edges


class KnowsItsSupport:
    """Marks a module that can say which pixels each of its descriptors reads."""

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over the pixels that a descriptor reads.

        That is ``(B,1,H',W')`` for a map, and ``(B,1,1,1)`` for a patch. A histogram gives it for each pixel's pattern.
        """
        return mask.amin((2, 3), keepdim=True)


def padded(images: Tensor, margin: int, padding: str, zero: float = 0.0) -> Tensor:
    """With a margin that repeats the edge pixels, or for ``"zeros"`` holds ``zero``."""
    if padding == "zeros":
        return F.pad(images, (margin,) * 4, value=zero)
    return repeat_edges(repeat_edges(images, margin, -1), margin, -2)


def least_on_rings(mask: Tensor, rings: Sequence[Ring], padding: str) -> Tensor:
    """The least of ``mask`` over each pixel and the pixels that its rings' samples are interpolated from.

    With ``padding="valid"``, pixels whose rings would leave the image are left out.
    """
    margin = max([ring.margin for ring in rings])
    if padding != "valid":
        mask = padded(mask, margin, padding, zero=math.inf)
    height, width = mask.shape[2] - 2 * margin, mask.shape[3] - 2 * margin
    offsets = dict.fromkeys([(0, 0), *[offset for ring in rings for offset in zip(ring.rows, ring.columns)]])
    shifted = [mask.narrow(2, margin + row, height).narrow(3, margin + column, width) for row, column in offsets]
    return functools.reduce(torch.minimum, shifted)


def least_under_gradients(mask: Tensor, start: int, side: int, stride: int, grid: Sequence[int]) -> Tensor:
    """The least of ``mask`` over the pixels that the gradients in each square of a grid are computed from.

    The first square begins at the pixel ``(start, start)``. Beyond the image, its edge pixels repeat.
    """

    def along(mask: Tensor, dim: int, reach: int) -> Tensor:
        return _least_in_windows(mask, dim, start - reach, side + 2 * reach, stride, count=grid[dim - 2])

    # A gradient reads one more pixel along either axis, but none diagonally.
    return torch.minimum(along(along(mask, 2, 1), 3, 0), along(along(mask, 2, 0), 3, 1))


def _least_in_windows(mask: Tensor, dim: int, start: int, length: int, stride: int, count: int) -> Tensor:
    """Along one axis, over ``count`` windows of which the first begins at ``start``. Edge pixels repeat."""
    pixels = torch.arange(start, start + (count - 1) * stride + length, device=mask.device)
    covered = mask.index_select(dim, pixels.clamp(0, mask.shape[dim] - 1))
    window, step = ((length, 1), (stride, 1)) if dim == 2 else ((1, length), (1, stride))
    return -F.max_pool2d(-covered, window, step)

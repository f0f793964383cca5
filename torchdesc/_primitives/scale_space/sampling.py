"""Bilinear patches from the levels of a scale space."""

from typing import Any

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_keypoints
from torchdesc._dispatch.primitive import primitive
from torchdesc._types.frames import rescaled
from torchdesc._types.layout import UNUSED, Layout


def _like(data: Tensor, levels: Tensor, size: int, **_: Any) -> Tensor:
    return data.new_empty(*levels.shape, data.shape[1], size, size)


@primitive(_like, differentiable=("data", "affine"))
def sample_patches(data: Tensor, levels: Tensor, affine: Tensor, layout: Layout, size: int) -> Tensor:
    """``(B,K,C,size,size)``, zero in unused slots. Beyond a level, its edge pixels repeat.

    Args:
        data: ``(B,C,N)``, a scale space.
        levels: ``(B,K)``, the level to read for each keypoint, or ``UNUSED``.
        affine: ``(B,K,2,3)``, from offsets from a patch's centre to that level's pixels.
        layout: of ``data``.
        size: a patch's side.
    """

    def sample(data: Tensor, levels: Tensor, affine: Tensor) -> Tensor:
        start, height, width = [values[:, None, :, None, None] for values in layout.addresses(levels)]
        used = height > 0
        height = height.clamp(min=1)
        width = width.clamp(min=1)
        steps = torch.arange(size, dtype=data.dtype, device=data.device) - (size - 1) / 2

        def axis(row: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
            along, across, centre = row[:, None, :, :, None, None].unbind(3)
            position = (along * steps + centre) + across * steps[:, None]
            # Unlike clamp, this says which derivative a sample on the very edge has: that from inside.
            last = (length - 1).to(data.dtype)
            position = torch.where(position > last, last, torch.where(position >= 0, position, 0))
            # The last pixel is reached from the one before it, so that the next one is always one step away.
            lower = position.detach().floor().clamp(max=(length - 2).clamp(min=0).to(data.dtype))
            return lower.long(), position - lower

        column, right = axis(affine[:, :, 0], width)
        row, down = axis(affine[:, :, 1], height)

        top = torch.addcmul(column + start, row, width)
        bottom = top + width * (height > 1)
        step = (width > 1).long()
        # One gather for all four corners, because the backward pass of each fills a whole scale space with zeros.
        index = torch.stack([top, top + step, bottom, bottom + step], dim=2).flatten(2)
        read = data.gather(2, index.expand(-1, data.shape[1], -1))
        corners = read.unflatten(2, (4, levels.shape[1], size, size)).unbind(2)
        upper, lower = corners[0].lerp(corners[1], right), corners[2].lerp(corners[3], right)
        return torch.where(used, upper.lerp(lower, down), 0).transpose(1, 2)

    return map_keypoints(sample, data, levels, affine, cost=2 * data.shape[1] * size * size).contiguous()


def cut_patches(
    data: Tensor, layout: Layout, affine: Tensor, valid: Tensor, blurs: Tensor, size: int, spacing: float
) -> Tensor:
    """Patches of frames ``(B,K,2,3)``, sampled every ``spacing`` sigmas, from the levels nearest to ``blurs``."""
    levels = layout.nearest_levels(blurs, outer_levels=True)
    affine = rescaled(affine, spacing) / layout.pixel_sizes(levels, data)[..., None, None]
    return sample_patches(data, torch.where(valid, levels, UNUSED), affine, layout, size)

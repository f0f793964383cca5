"""Bilinear patches from the levels of a scale space."""

import torch
from torch import Tensor

from torchdesc._primitives.chunks import map_keypoints


def sample_patches(data: Tensor, planes: Tensor, affine: Tensor, size: int) -> Tensor:
    """``(B,K,C,size,size)`` from ``(B,C,N)`` data; zero where a plane's height is zero.

    ``affine``, ``(B,K,2,3)``, maps offsets from a patch's centre to the pixels of the levels ``planes``.
    """

    def sample(data: Tensor, planes: Tensor, affine: Tensor) -> Tensor:
        start, height, width = planes[:, None, :, :, None, None].unbind(3)
        used, height, width = height > 0, height.clamp(min=1), width.clamp(min=1)
        steps = torch.arange(size, dtype=data.dtype, device=data.device) - (size - 1) / 2

        def axis(row: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
            along, across, centre = row[:, None, :, :, None, None].unbind(3)
            position = (along * steps + centre) + across * steps[:, None]
            position = position.clamp(min=0).clamp(max=(length - 1).to(data.dtype))
            # The last pixel is reached from the one before it, so that the next one is always one step away.
            lower = position.detach().floor().clamp(max=(length - 2).clamp(min=0).to(data.dtype))
            return lower.long(), position - lower

        column, right = axis(affine[:, :, 0], width)
        row, down = axis(affine[:, :, 1], height)

        top = torch.addcmul(column + start, row, width)
        bottom, step = top + width * (height > 1), (width > 1).long()
        # One gather for all four corners, because the backward pass of each fills a whole scale space with zeros.
        index = torch.stack([top, top + step, bottom, bottom + step], dim=2).flatten(2)
        corners = (
            data.gather(2, index.expand(-1, data.shape[1], -1)).unflatten(2, (4, planes.shape[1], size, size)).unbind(2)
        )
        upper, lower = corners[0].lerp(corners[1], right), corners[2].lerp(corners[3], right)
        return torch.where(used, upper.lerp(lower, down), 0).transpose(1, 2)

    return map_keypoints(sample, data, planes, affine, cost=2 * data.shape[1] * size * size).contiguous()

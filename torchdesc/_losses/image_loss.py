"""What the losses between two batches of images share: checks, masks, reductions, and showing bad pixels."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._types import tensors
from torchdesc._types.numerics import safe_divide

REDUCTIONS = "mean", "sum", "none"
MASKINGS = "centre", "support"
LOSS_ARGUMENTS = {
    "mask_by": 'how a mask weighs a place. ``"centre"`` takes the mask at the place itself, so hidden pixels nearby '
    'still count. ``"support"`` takes the least of the mask over all pixels that the place reads, so a hidden pixel '
    "changes neither the loss nor any gradient."
}


class ComparedImages(NamedTuple):
    """A loss's checked arguments.

    Attributes:
        images: ``(B,C,H,W)`` floats.
        targets: likewise.
        mask: ``(B,1,H,W)`` floats, or None.
        is_batched: whether the images came with a batch axis.
        dtype: of the loss.
    """

    images: Tensor
    targets: Tensor
    mask: Tensor | None
    is_batched: bool
    dtype: torch.dtype


def compared_images(images: Tensor, targets: Tensor, mask: Tensor | None, mask_by: str) -> ComparedImages:
    tensors.images("images", images)
    tensors.images("targets", targets)
    tensors.on_device("targets", targets, images.device, "images'")
    dtype = torch.promote_types(tensors.precise_dtype(images), tensors.precise_dtype(targets))
    first, second = [tensors.to_float(side[None] if side.ndim == 3 else side) for side in (images, targets)]
    if mask is not None:
        mask = tensors.mask("mask", mask, (*images.shape[:-3], 1, *images.shape[-2:]), images.device)
        mask = mask.reshape(-1, 1, *images.shape[-2:]).to(torch.promote_types(dtype, torch.float32))
    if mask is not None and mask_by == "support":
        if not _lies_on(mask, second):
            raise ValueError(
                f'targets must have the images\' size and number with mask_by="support", {tuple(images.shape)}, '
                f"got {tuple(targets.shape)}"
            )
        # A weight of zero would not stop a NaN, so hidden pixels are replaced as well.
        first, second = torch.where(mask != 0, first, 0), torch.where(mask != 0, second, 0)
    return ComparedImages(first, second, mask, images.ndim == 4, dtype)


def _lies_on(mask: Tensor, side: Tensor) -> bool:
    return mask.shape[0] == side.shape[0] and mask.shape[2:] == side.shape[2:]


def _visible(side: Tensor, mask: Tensor | None) -> Tensor:
    return torch.where(mask != 0, side.detach(), 0) if mask is not None and _lies_on(mask, side) else side.detach()


def _spoilt_places(pair: ComparedImages, places: torch.Size, support: Callable[[Tensor], Tensor] | None) -> Tensor:
    """``(B,H',W')``: the places that read a visible pixel that is not finite."""
    spoilt = []
    for side in (pair.images, pair.targets):
        is_good = _visible(side, pair.mask).isfinite().all(1, keepdim=True).to(side.dtype)
        # A map of the user's own is taken to cover the image evenly.
        least = -F.adaptive_max_pool2d(-is_good, (places[1], places[2])) if support is None else support(is_good)
        spoilt.append(least[:, 0] == 0)
    return spoilt[0] | spoilt[1]


def reduced(
    losses: Tensor,
    weights: Tensor | None,
    pair: ComparedImages,
    reduction: str,
    support: Callable[[Tensor], Tensor] | None,
) -> Tensor:
    """The loss, from the ``(B,...)`` distances and their weights. It is NaN where a visible pixel is not finite.

    ``support`` is the ``least_over_support`` of a map, if that is known.
    """
    if weights is not None:  # A weight of zero hides a NaN. Elsewhere it keeps its gradient.
        losses = torch.where((weights != 0) | losses.isfinite(), losses, 0) * weights
    # A sum is not finite if any of its terms is not, and takes a single pass.
    sums = _visible(pair.images, pair.mask).sum((1, 2, 3)) + _visible(pair.targets, pair.mask).sum((1, 2, 3))
    is_spoilt = ~sums.isfinite().reshape(sums.shape[0], *[1] * (losses.ndim - 1))
    if reduction == "none" and losses.ndim == 3:
        places = _spoilt_places(pair, losses.shape, support)
        # If no place reads the bad pixel, the whole map shows it.
        is_spoilt = places | (is_spoilt & ~places.flatten(1).any(1)[:, None, None])
    # As a factor, the NaN also reaches the gradient.
    losses = losses * torch.ones_like(is_spoilt, dtype=losses.dtype).masked_fill(is_spoilt, torch.nan)
    if reduction == "none":
        return (losses if pair.is_batched else losses[0]).to(pair.dtype)
    if reduction == "sum":
        return losses.sum().to(pair.dtype)
    return (losses.mean() if weights is None else safe_divide(losses.sum(), weights.sum())).to(pair.dtype)

"""The photometric loss of unsupervised optical flow, stereo and frame interpolation."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._losses.image_loss import LOSS_ARGUMENTS, MASKINGS, REDUCTIONS, compared_images
from torchdesc._primitives.patterns.census import Census, census_distances
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.numerics import safe_divide

_MAX_RADIUS = 15


@documented(LOSS_ARGUMENTS)
class CensusLoss(Configured):
    """The distance between the soft census transforms of two batches of images ``(B,C,H,W)`` or ``(C,H,W)``.

    Each pixel is compared with those in a square around it, so the loss hardly changes with the lighting. Channels are
    compared independently and averaged. It is NaN if a pixel is not finite and the mask does not hide it.

    Args:
        radius: the square's side is ``2·radius + 1``. A border of this many pixels is left out.
        temperature: the difference between two pixels over which their comparison rises, in the images' values.
        reduction: ``"mean"`` or ``"sum"`` gives one value. ``"none"`` gives ``(B,H,W)``, which is zero in the border.

    >>> import torch, torchdesc as td
    >>> images = torch.rand(2, 1, 32, 32)
    >>> bool(td.CensusLoss()(images, images + 0.3) < 1e-6)
    True
    """

    def __init__(
        self, radius: int = 3, temperature: float = 0.9 / 255, reduction: str = "mean", *, mask_by: str = "centre"
    ) -> None:
        super().__init__()
        self.radius = checks.integer("radius", radius, 1, _MAX_RADIUS)
        self.temperature = checks.number("temperature", temperature, 1e-12, 1e12)
        self.reduction = checks.choice("reduction", reduction, REDUCTIONS)
        self.mask_by = checks.choice("mask_by", mask_by, MASKINGS)

    def forward(self, images: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
        """The loss: one value, or with ``reduction="none"`` ``(B,H,W)``.

        Args:
            images: ``(B,C,H,W)`` or ``(C,H,W)``.
            targets: the images to compare them with, of the same shape.
            mask: weights, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``. Each pixel's distance is multiplied by its weight,
                and ``"mean"`` divides by the sum of the weights inside the border. Default: ``None``.
        """
        # Always "centre" here: "support" would copy both images with their hidden pixels set to zero, and the
        # primitive already does that as it reads them.
        pair = compared_images(images, targets, mask, mask_by="centre")
        self._check_shapes(images, targets)
        inner = torch.promote_types(pair.images.dtype, pair.targets.dtype)
        weights = None if pair.mask is None else pair.mask[:, 0].to(inner)
        census = Census(self.radius, self.temperature, hides_all=self.mask_by == "support")
        hidden_by = None if weights is None else weights.detach()
        losses = census_distances(pair.images.to(inner), pair.targets.to(inner), hidden_by, census)
        if weights is not None:
            weights = _least_in_squares(weights, self.radius) if census.hides_all else weights
            losses = losses * weights
        if self.reduction == "none":
            return (losses if pair.is_batched else losses[0]).to(pair.dtype)
        total = losses.sum()
        if self.reduction == "mean":
            inside = (losses if weights is None else weights)[:, self.radius : -self.radius, self.radius : -self.radius]
            total = total / inside.numel() if weights is None else safe_divide(total, inside.sum())
        return total.to(pair.dtype)

    def _check_shapes(self, images: Tensor, targets: Tensor) -> None:
        if images.shape != targets.shape:
            raise ValueError(
                f"targets must have the images' shape and device, {tuple(images.shape)} on {images.device}, "
                f"got {tuple(targets.shape)} on {targets.device}"
            )
        tensors.sides_at_least(2 * self.radius + 1, *tensors.image_size(images), f"radius={self.radius}")


def _least_in_squares(mask: Tensor, radius: int) -> Tensor:
    """``(B,H,W)``, with zeros in the border."""
    for dim in (1, 2):
        mask = mask.unfold(dim, 2 * radius + 1, 1).amin(-1)
    return F.pad(mask, (radius,) * 4)

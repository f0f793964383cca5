"""A loss that compares images by their descriptors."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdesc import distances
from torchdesc._base import checks, tensors
from torchdesc._base.help import documented
from torchdesc._base.module import Configured
from torchdesc._base.numerics import l2_norm, safe_divide
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.pixel_patterns import PatternMap
from torchdesc._description.pooling import PatternHistogram
from torchdesc._description.variance import LocalVariance

_DISTANCES = ("squared_l2", "l2", "l1", "chi_square", "intersection", "log_likelihood")


@documented()
class DescriptorLoss(Configured):
    """The distance between the descriptors of two batches of images ``(B,C,H,W)`` or ``(C,H,W)``.

    Args:
        descriptor: a module from images to ``(B,D)`` or ``(B,D,H',W')``, such as :class:`DenseSIFT` or a soft
            :class:`LBPHistogram`. Give SIFT a ``norm_floor``, or the loss does not vanish on flat regions.
        distance: how descriptors are compared along ``D``: ``"squared_l2"``, ``"l2"``, ``"l1"``, or the name of one of
            :mod:`torchdesc.distances`. ``"log_likelihood"`` takes the target as the sample and the images as the model.
        reduction: ``"mean"`` or ``"sum"`` gives one value. ``"none"`` gives ``(B,)`` or ``(B,H',W')``.

    >>> import torch, torchdesc as td
    >>> images = torch.rand(2, 1, 32, 32)
    >>> td.DescriptorLoss(td.DenseSIFT(norm_floor=0.01))(images, images)
    tensor(0.)
    """

    def __init__(self, descriptor: nn.Module, distance: str = "squared_l2", reduction: str = "mean") -> None:
        super().__init__()
        if not isinstance(descriptor, nn.Module):
            raise TypeError(f"descriptor must be an instance of nn.Module, got {descriptor!r}")
        self.descriptor = descriptor
        self.distance = checks.choice("distance", distance, _DISTANCES)
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))

    def forward(self, images: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
        """The loss: one value, or with ``reduction="none"`` ``(B,)`` or ``(B,H',W')``.

        Args:
            images: ``(B,C,H,W)`` or ``(C,H,W)``.
            targets: the images to compare them with.
            mask: weights in the images' pixels, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``. Each place's distance is
                multiplied by the weight there, and ``"mean"`` divides by the sum of the weights. For this package's
                histograms, the mask weighs the pixels that are counted. Default: ``None``.
        """
        tensors.images("images", images)
        tensors.images("targets", targets)
        dtype = torch.promote_types(tensors.precise_dtype(images), tensors.precise_dtype(targets))
        if mask is not None:
            mask = tensors.mask("mask", mask, (*images.shape[:-3], 1, *images.shape[-2:]), images.device)
            mask = mask.reshape(-1, 1, *images.shape[-2:]).to(torch.promote_types(dtype, torch.float32))
        counted = mask if isinstance(self.descriptor, PatternHistogram) else None
        first, second = self._describe(images, counted), self._describe(targets, counted)
        if first.shape != second.shape:
            raise ValueError(
                "images and targets must give descriptors of one shape, "
                f"got {tuple(first.shape)} from {tuple(images.shape)} "
                f"and {tuple(second.shape)} from {tuple(targets.shape)}"
            )
        losses = self._distance(first.movedim(1, -1), second.movedim(1, -1))
        weights = None if mask is None or counted is not None else self._weights(mask, losses.shape)
        if weights is not None:
            losses = torch.where(weights != 0, losses, 0) * weights
        if self.reduction == "none":
            return (losses[0] if images.ndim == 3 else losses).to(dtype)
        if self.reduction == "sum":
            return losses.sum().to(dtype)
        return (losses.mean() if weights is None else safe_divide(losses.sum(), weights.sum())).to(dtype)

    def _weights(self, mask: Tensor, places: torch.Size) -> Tensor:
        """The ``(B,1,H,W)`` mask at the descriptor's ``(B,H',W')`` places."""
        if len(places) != 3:
            raise ValueError(
                "mask needs a descriptor that gives a map (B, D, H', W'), or one of this package's histograms; "
                f"got a {type(self.descriptor).__name__} whose distances have shape {tuple(places)}"
            )
        if isinstance(self.descriptor, DenseSIFT):
            return self.descriptor._at_places(mask)[:, 0]
        if isinstance(self.descriptor, (PatternMap, LocalVariance)):  # These leave out a border.
            margin = (mask.shape[2] - places[1]) // 2
            return mask[:, 0, margin : margin + places[1], margin : margin + places[2]]
        # Any other map is taken to cover the image evenly.
        return F.adaptive_avg_pool2d(mask, (places[1], places[2]))[:, 0]

    def _describe(self, images: Tensor, counted: Tensor | None) -> Tensor:
        batch = tensors.to_float(images[None] if images.ndim == 3 else images)
        descriptors = self.descriptor(batch) if counted is None else self.descriptor(batch, counted)
        if not isinstance(descriptors, Tensor) or not descriptors.is_floating_point() or descriptors.ndim < 2:
            got = (
                f"{descriptors.dtype} {tuple(descriptors.shape)}"
                if isinstance(descriptors, Tensor)
                else type(descriptors).__name__
            )
            raise TypeError(
                f"descriptor must return floats of shape (B, D, ...), as DenseSIFT and LBPHistogram do, got {got}"
            )
        if descriptors.shape[0] != batch.shape[0]:
            raise ValueError(
                f"descriptor must return (B, D, ...) for a batch of {batch.shape[0]}, got {tuple(descriptors.shape)}"
            )
        return tensors.to_float(descriptors)

    def _distance(self, first: Tensor, second: Tensor) -> Tensor:
        if self.distance == "l1":
            return (first - second).abs().sum(-1)
        if self.distance == "l2":
            return l2_norm(first - second)
        if self.distance == "squared_l2":
            return (first - second).square().sum(-1)
        return getattr(distances, self.distance)(second, first)

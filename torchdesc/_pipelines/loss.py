"""A loss that compares images by their descriptors."""

import torch
from torch import Tensor, nn

from torchdesc import distances
from torchdesc._base import checks, tensors
from torchdesc._base.module import Configured
from torchdesc._base.numerics import l2_norm

_DISTANCES = ("squared_l2", "l2", "l1", "chi_square", "intersection", "log_likelihood")


class DescriptorLoss(Configured):
    """The distance between the descriptors of two batches of images ``(B,C,H,W)`` or ``(C,H,W)``.

    Args:
        descriptor: a module from images to ``(B,D)`` or ``(B,D,H',W')``, such as :class:`DenseSIFT` or a soft
            :class:`LBPHistogram`. Give SIFT a ``norm_floor``, or the loss does not vanish on flat regions.
        distance: over ``D``: ``"squared_l2"``, ``"l2"``, ``"l1"``, or one of :mod:`torchdesc.distances`.
            ``"log_likelihood"`` takes the target as the sample and the images as the model.
        reduction: ``"mean"``, ``"sum"``, or ``"none"`` for ``(B,)`` or ``(B,H',W')``.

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

    def forward(self, images: Tensor, targets: Tensor) -> Tensor:
        tensors.images("images", images)
        tensors.images("targets", targets)
        dtype = torch.promote_types(tensors.precise_dtype(images), tensors.precise_dtype(targets))
        first, second = self._describe(images), self._describe(targets)
        if first.shape != second.shape:
            raise ValueError(
                "images and targets must give descriptors of one shape, "
                f"got {tuple(first.shape)} from {tuple(images.shape)} "
                f"and {tuple(second.shape)} from {tuple(targets.shape)}"
            )
        losses = self._distance(first.movedim(1, -1), second.movedim(1, -1))
        if self.reduction == "none":
            return (losses[0] if images.ndim == 3 else losses).to(dtype)
        return (losses.mean() if self.reduction == "mean" else losses.sum()).to(dtype)

    def _describe(self, images: Tensor) -> Tensor:
        batch = tensors.to_float(images[None] if images.ndim == 3 else images)
        descriptors = self.descriptor(batch)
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

"""A loss that compares images by their descriptors."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdesc import distances
from torchdesc._compat.modes import is_compiling
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.hog import HOG
from torchdesc._description.pixel_patterns import PatternMap
from torchdesc._description.pooling import PatternHistogram
from torchdesc._description.support import KnowsItsSupport
from torchdesc._description.variance import LocalVariance
from torchdesc._detection.detector import DoGDetector
from torchdesc._losses.image_loss import LOSS_ARGUMENTS, MASKINGS, REDUCTIONS, compared_images, reduced
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.numerics import l2_norm
from torchdesc._types.results import Features

_DISTANCES = ("squared_l2", "l2", "l1", "chi_square", "intersection", "log_likelihood")


@documented(LOSS_ARGUMENTS)
class DescriptorLoss(Configured):
    """The distance between the descriptors of two batches of images ``(B,C,H,W)`` or ``(C,H,W)``.

    It is NaN if a pixel of either side is not finite and the mask does not hide it.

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

    def __init__(
        self, descriptor: nn.Module, distance: str = "squared_l2", reduction: str = "mean", *, mask_by: str = "centre"
    ) -> None:
        super().__init__()
        if not isinstance(descriptor, nn.Module):
            raise TypeError(f"descriptor must be an instance of nn.Module, got {descriptor!r}")
        self.descriptor = descriptor
        self.distance = checks.choice("distance", distance, _DISTANCES)
        self.reduction = checks.choice("reduction", reduction, REDUCTIONS)
        self.mask_by = checks.choice("mask_by", mask_by, MASKINGS)

    def forward(self, images: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
        """The loss: one value, or with ``reduction="none"`` ``(B,)`` or ``(B,H',W')``.

        Args:
            images: ``(B,C,H,W)`` or ``(C,H,W)``.
            targets: the images to compare them with.
            mask: weights in the images' pixels, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``. Each place's distance is
                multiplied by the weight there, and ``"mean"`` divides by the sum of the weights. For this package's
                histograms, the mask weighs the pixels that are counted. Default: ``None``.
        """
        pair = compared_images(images, targets, mask, self.mask_by)
        counted = None
        if pair.mask is not None and isinstance(self.descriptor, PatternHistogram):
            counted = self.descriptor.least_over_support(pair.mask) if self.mask_by == "support" else pair.mask
        first, second = self._describe(pair.images, counted), self._describe(pair.targets, counted)
        if first.shape != second.shape:
            raise ValueError(
                "images and targets must give descriptors of one shape, "
                f"got {tuple(first.shape)} from {tuple(images.shape)} "
                f"and {tuple(second.shape)} from {tuple(targets.shape)}"
            )
        losses = self._distance(first.movedim(1, -1), second.movedim(1, -1))
        weights = None if pair.mask is None or counted is not None else self._weights(pair.mask, losses.shape)
        return reduced(losses, weights, pair, self.reduction, self._support_of_map() if losses.ndim == 3 else None)

    def _support_of_map(self) -> Callable[[Tensor], Tensor] | None:
        return self.descriptor.least_over_support if isinstance(self.descriptor, KnowsItsSupport) else None

    def _weights(self, mask: Tensor, places: torch.Size) -> Tensor:
        """The ``(B,1,H,W)`` mask at the descriptor's ``(B,H',W')`` places, or for its ``(B,)`` patches."""
        if self.mask_by == "support":
            if not isinstance(self.descriptor, KnowsItsSupport):
                raise ValueError(
                    'mask_by must be "centre" for a descriptor that is not one of this package\'s, because the pixels '
                    f'that it reads are unknown; got "support" with a {type(self.descriptor).__name__}'
                )
            return self.descriptor.least_over_support(mask).reshape(places)
        if len(places) != 3:
            raise ValueError(
                "mask needs a descriptor that gives a map (B, D, H', W'), or one of this package's histograms; "
                f"got a {type(self.descriptor).__name__} whose distances have shape {tuple(places)}"
            )
        if isinstance(self.descriptor, (DenseSIFT, HOG)):
            return self.descriptor._at_places(mask)[:, 0]
        if isinstance(self.descriptor, (PatternMap, LocalVariance)):  # These leave out a border.
            margin = (mask.shape[2] - places[1]) // 2
            return mask[:, 0, margin : margin + places[1], margin : margin + places[2]]
        # Any other map is taken to cover the image evenly.
        return F.adaptive_avg_pool2d(mask, (places[1], places[2]))[:, 0]

    def _describe(self, batch: Tensor, counted: Tensor | None) -> Tensor:
        descriptors = self.descriptor(batch) if counted is None else self.descriptor(batch, counted)
        if not isinstance(descriptors, Tensor) or not descriptors.is_floating_point() or descriptors.ndim < 2:
            is_tensor = isinstance(descriptors, Tensor)
            got = f"{descriptors.dtype} {tuple(descriptors.shape)}" if is_tensor else type(descriptors).__name__
            raise TypeError(
                f"descriptor must return floats of shape (B, D, ...), as DenseSIFT and LBPHistogram do, got {got}"
                + ("; to compare images at keypoints, use KeypointLoss" if isinstance(descriptors, Features) else "")
            )
        if descriptors.shape[0] != batch.shape[0]:
            raise ValueError(
                f"descriptor must return (B, D, ...) for a batch of {batch.shape[0]}, got {tuple(descriptors.shape)}"
            )
        if descriptors.ndim in (3, 5):
            self._check_second_axis(tuple(descriptors.shape), channels=batch.shape[1])
        return tensors.to_float(descriptors)

    def _check_second_axis(self, shape: tuple[int, ...], channels: int) -> None:
        """Refuses descriptors of keypoints, ``(B,K,D)``, and warns where a result might be such a list.

        A map along a line, ``(B,D,L)``, has as many axes. So the sizes are compared with the stages' own settings.
        """
        stages: list[Any] = [stage for stage in self.descriptor.modules() if isinstance(stage, Configured)]
        lengths = [count * stage.length for stage in stages if hasattr(stage, "length") for count in (1, channels)]
        slots = [stage.max_keypoints or shape[1] for stage in stages if isinstance(stage, DoGDetector)]
        if shape[1] in slots or (shape[2] in lengths and shape[1] not in lengths):
            raise ValueError(
                f"descriptor must return (B, D) or a map (B, D, H', W'), got {shape}, which is a list (B, K, ...); "
                "the slots of two images do not correspond, so use a dense descriptor, or KeypointLoss"
            )
        if len(shape) == 3 and shape[1] not in lengths and not is_compiling():
            warnings.warn(
                f"descriptor returned {shape}, which is compared along its second axis, as (B, D, L). If that is "
                "(B, K, D), transpose it; a map (B, D, L, 1) brings no warning",
                stacklevel=2,
            )

    def _distance(self, first: Tensor, second: Tensor) -> Tensor:
        if self.distance == "l1":
            return (first - second).abs().sum(-1)
        if self.distance == "l2":
            return l2_norm(first - second)
        if self.distance == "squared_l2":
            return (first - second).square().sum(-1)
        return getattr(distances, self.distance)(second, first)

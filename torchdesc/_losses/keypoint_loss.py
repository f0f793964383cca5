"""A loss that keeps the local features of an image."""

from torch import Tensor

from torchdesc._extractors.local_features import LocalFeatures, as_grey, check_images
from torchdesc._losses.image_loss import REDUCTIONS, compared_images, reduced
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.frames import pad_slots
from torchdesc._types.results import Keypoints


@documented()
class KeypointLoss(Configured):
    """The squared distance between the descriptors of two batches of images ``(B,C,H,W)`` or ``(C,H,W)``, at the
    keypoints of the second.

    It is zero without any keypoint, and NaN if a pixel of either side is not finite and the mask does not hide it.

    Args:
        extractor: a :class:`LocalFeatures` whose descriptors have gradients, such as :class:`SIFT` or a soft
            :class:`LIOP`.
        reduction: ``"mean"`` over the used slots or ``"sum"`` gives one value. ``"none"`` gives ``(B,K)``, which is
            zero in unused slots.

    >>> import torch, torchdesc as td
    >>> images = torch.rand(2, 1, 64, 64)
    >>> td.KeypointLoss(td.SIFT(100))(images, images)
    tensor(0.)
    """

    def __init__(self, extractor: LocalFeatures, reduction: str = "mean") -> None:
        super().__init__()
        if not isinstance(extractor, LocalFeatures):
            raise TypeError(f"extractor must be an instance of LocalFeatures, such as SIFT(), got {extractor!r:.80}")
        self.extractor = extractor
        self.reduction = checks.choice("reduction", reduction, REDUCTIONS)

    def forward(self, images: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
        """The loss: one value, or with ``reduction="none"`` ``(B,K)``.

        Args:
            images: grey or RGB, ``(B,C,H,W)`` or ``(C,H,W)``.
            targets: the images whose keypoints are described in both, of the same number and size.
            mask: ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``. Keypoints are detected only where it is not zero.
                Default: ``None``, for everywhere.
        """
        check_images("images", images)
        check_images("targets", targets)
        if images.shape[:-3] != targets.shape[:-3] or images.shape[-2:] != targets.shape[-2:]:
            raise ValueError(
                f"targets must have the images' number and size, {tuple(images.shape)}, got {tuple(targets.shape)}"
            )
        pair = compared_images(images, targets, mask, mask_by="centre")
        found = self.extractor._detect(as_grey(pair.targets), pair.mask)
        if not isinstance(found, Keypoints):
            raise TypeError(f"extractor must have a detector that returns Keypoints, got {type(found).__name__}")
        space = self.extractor._scale_space(as_grey(pair.images))
        twins = Keypoints(found.frames, found.scores, found.valid, space, found.levels)
        ours, theirs = [self.extractor._descriptors(side) for side in (twins, found)]
        if not ours.is_floating_point():
            raise TypeError(f"extractor must give float descriptors, got {ours.dtype}; set as_bytes=False")
        losses = (tensors.to_float(ours) - tensors.to_float(theirs)).flatten(2).square().sum(2)
        # Without any slot, nothing could show a NaN.
        losses, weights = [pad_slots(own, max(losses.shape[1], 1)) for own in (losses, found.valid.to(losses.dtype))]
        return reduced(losses, weights, pair, self.reduction, support=None)

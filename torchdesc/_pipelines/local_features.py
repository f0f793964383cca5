"""Images in, keypoints and descriptors out."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdesc._base import tensors
from torchdesc._base.frames import zero_unused
from torchdesc._base.module import Configured, Settings
from torchdesc._base.results import Features
from torchdesc._description.patches import PatchDescriptor, PatchExtractor
from torchdesc._description.sift import SIFTDescriptor


def to_grey(images: Tensor) -> Tensor:
    """ITU-R 601 luma of ``(...,3,H,W)`` floats, written so that equal channels give exactly their value."""
    red, green, blue = images.split(1, dim=-3)
    return (red - green).mul_(0.299).add_(blue - green, alpha=0.114).add_(green)


def _patch_side(descriptor: nn.Module) -> int | None:
    """Of the patches that a descriptor, or the first stage of a chain, takes. None if it takes keypoints."""
    while isinstance(descriptor, nn.Sequential) and len(descriptor):
        descriptor = descriptor[0]
    return descriptor.patch_side if isinstance(descriptor, PatchDescriptor) else None


class LocalFeatures(Configured):
    """A pyramid, a detector and a descriptor: grey or RGB images ``(B,C,H,W)`` or ``(C,H,W)`` to :class:`Features`.

    Args:
        pyramid: a :class:`GaussianPyramid`.
        detector: a :class:`DoGDetector`, or any module from a scale space to :class:`Keypoints`.
        descriptor: a :class:`SIFTDescriptor`; or a chain that starts with a :class:`PatchExtractor`; or a patch or
            histogram descriptor of this package, which gets a default :class:`PatchExtractor` of its size; or any
            other module from :class:`Keypoints` to ``(B,K,D)``.

    >>> import torch, torchdesc as td
    >>> model = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(50), td.LIOPDescriptor())
    >>> model(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 50, 144])
    """

    def __init__(self, pyramid: nn.Module, detector: nn.Module, descriptor: nn.Module) -> None:
        super().__init__()
        for name, stage in (("pyramid", pyramid), ("detector", detector), ("descriptor", descriptor)):
            if not isinstance(stage, nn.Module):
                raise TypeError(f"{name} must be an instance of nn.Module, got {stage!r}")
        self.pyramid = pyramid
        self.detector = detector
        side = _patch_side(descriptor)
        self.patches = nn.Identity() if side is None else PatchExtractor(side)
        self.descriptor = descriptor

    def _adopt(self, twin: Any, changes: Settings) -> None:
        # A PatchExtractor that the user has tuned stays, as long as it suits the descriptor.
        if _patch_side(twin.descriptor) != _patch_side(self.descriptor):
            self.patches = twin.patches
        super()._adopt(twin, changes)

    def forward(self, images: Tensor, mask: Tensor | None = None) -> Features:
        """Detect where ``mask``, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``, is not zero; without one, everywhere."""
        tensors.images("images", images)
        if images.shape[-3] not in (1, 3):
            raise ValueError(
                "images must be grey or RGB, (B, 1 or 3, H, W), "
                f"got {tuple(images.shape)}{tensors.channels_last_hint(images.shape[-1])}"
            )
        return self._extract(images, mask)

    def _extract(self, images: Tensor, mask: Tensor | None) -> Features:
        grey = to_grey(tensors.to_float(images)) if images.shape[-3] == 3 else tensors.to_float(images)
        frames, scores, valid, descriptors = self._describe(grey, mask)
        dtype = tensors.output_dtype(images)
        descriptors = descriptors.to(dtype) if descriptors.is_floating_point() else descriptors
        if tensors.is_autocast(images):  # The user did not choose the half type, in which positions are pixels off.
            dtype = torch.promote_types(dtype, torch.float32)
        return Features(frames.to(dtype), scores.to(dtype), valid, descriptors)

    def _describe(self, grey: Tensor, mask: Tensor | None) -> Features:
        space = self.pyramid(grey)
        keypoints = self.detector(space) if mask is None else self.detector(space, mask)
        descriptors = self.descriptor(self.patches(keypoints))
        if not isinstance(self.descriptor, SIFTDescriptor):  # Others may describe an empty patch as something.
            descriptors = zero_unused(descriptors, keypoints.valid)
        return Features(keypoints.frames, keypoints.scores, keypoints.valid, descriptors)

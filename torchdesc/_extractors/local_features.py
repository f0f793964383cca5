"""Images in, keypoints and descriptors out."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchdesc._description.patches import PatchDescriptor, PatchExtractor
from torchdesc._description.sift import SIFTDescriptor
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured, Settings
from torchdesc._types import tensors
from torchdesc._types.frames import zero_unused
from torchdesc._types.results import Features


def as_grey(images: Tensor) -> Tensor:
    """Floats ``(...,1,H,W)``. RGB gives ITU-R 601 luma, written so that equal channels give exactly their value."""
    if images.shape[-3] != 3:
        return tensors.to_float(images)
    red, green, blue = tensors.to_float(images).split(1, dim=-3)
    return (red - green).mul_(0.299).add_(blue - green, alpha=0.114).add_(green)


def _patch_side(descriptor: nn.Module) -> int | None:
    """Of the patches that a descriptor, or the first stage of a chain, takes. None if it takes keypoints."""
    while isinstance(descriptor, nn.Sequential) and len(descriptor):
        descriptor = descriptor[0]
    return descriptor.patch_side if isinstance(descriptor, PatchDescriptor) else None


def _shown(value: Any) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def check_images(name: str, images: Any) -> None:
    tensors.images(name, images)
    if images.shape[-3] not in (1, 3):
        raise ValueError(
            f"{name} must be grey or RGB, (B, 1 or 3, H, W), "
            f"got {tuple(images.shape)}{tensors.channels_last_hint(images.shape[-1])}"
        )


def _checked_masks(images: Sequence[Tensor], masks: Any) -> list[Any]:
    """Checks a list of images, and gives a ``(1,H,W)`` mask or None for each."""
    if not images:
        raise ValueError("images must hold at least one image, got an empty list")
    for index, image in enumerate(images):
        check_images(f"images[{index}]", image)
        if image.ndim != 3 or image.device != images[0].device:
            raise ValueError(
                f"images[{index}] must have shape (C, H, W) and be on {images[0].device} like the first, "
                f"got {tuple(image.shape)} on {image.device}"
            )
    masks = [None] * len(images) if masks is None else masks
    if not isinstance(masks, (list, tuple)) or len(masks) != len(images):
        got = f"a list of {len(masks)}" if isinstance(masks, (list, tuple)) else type(masks).__name__
        raise ValueError(f"mask must be None or a list of one for each of the {len(images)} images, got {got}")
    return [
        None if mask is None else tensors.mask(f"mask[{index}]", mask, (1, *image.shape[1:]), image.device)
        for index, (image, mask) in enumerate(zip(images, masks))
    ]


def _check_detected(keypoints: Any, batch: torch.Size) -> None:
    """The detector may be the user's own."""
    frames, scores, valid = [getattr(keypoints, name, None) for name in ("frames", "scores", "valid")]
    if not (isinstance(frames, Tensor) and isinstance(scores, Tensor) and isinstance(valid, Tensor)):
        raise TypeError(f"detector must return Keypoints, got {type(keypoints).__name__}")
    slots = valid.shape
    fits = valid.ndim == len(batch) + 1 and slots[:-1] == batch and scores.shape == slots
    if not (fits and valid.dtype == torch.bool and tuple(frames.shape) in ((*slots, 4), (*slots, 2, 3))):
        raise ValueError(
            "detector must return frames (B, K, 4) or (B, K, 2, 3), scores (B, K) and bools valid (B, K) for the "
            f"batch shape {tuple(batch)}, got {_shown(frames)}, {_shown(scores)} and {valid.dtype} {tuple(slots)}"
        )


def _check_described(descriptors: Any, slots: torch.Size) -> None:
    if not isinstance(descriptors, Tensor):
        raise TypeError(f"descriptor must return a tensor (B, K, D), got {_shown(descriptors)}")
    if descriptors.ndim <= len(slots) or descriptors.shape[: len(slots)] != slots:
        raise ValueError(
            f"descriptor must return (B, K, D) for the slots (B, K) = {tuple(slots)}, got {_shown(descriptors)}; "
            "if it flattens the slots, end it with nn.Unflatten(0, (-1, K))"
        )


@documented()
class LocalFeatures(Configured):
    """A pyramid, a detector and a descriptor as one module: grey or RGB images ``(B,C,H,W)``, ``(C,H,W)`` or a list of
    such to :class:`Features` ``(B,K,...)``.

    Args:
        pyramid: a :class:`GaussianPyramid`.
        detector: a :class:`DoGDetector`, or any module from a scale space to :class:`Keypoints`.
        descriptor: a :class:`SIFTDescriptor`, or any other module from :class:`Keypoints` to ``(B,K,D)``. It may also
            be a :class:`PatchNetwork`, or a patch or histogram descriptor of this package.
        patches: the module between the detector and the descriptor. With None, a descriptor of patches gets a
            :class:`PatchExtractor` of its size, and any other gets the keypoints.

    >>> import torch, torchdesc as td
    >>> model = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(50), td.LIOPDescriptor())
    >>> model(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 50, 144])
    """

    def __init__(
        self, pyramid: nn.Module, detector: nn.Module, descriptor: nn.Module, *, patches: nn.Module | None = None
    ) -> None:
        super().__init__()
        for name, stage in (("pyramid", pyramid), ("detector", detector), ("descriptor", descriptor)):
            if not isinstance(stage, nn.Module):
                raise TypeError(f"{name} must be an instance of nn.Module, got {stage!r}")
        self.pyramid = pyramid
        self.detector = detector
        side = _patch_side(descriptor)
        if patches is None:
            patches = nn.Identity() if side is None else PatchExtractor(side)
        elif not isinstance(patches, nn.Module):
            raise TypeError(f"patches must be None or an instance of nn.Module, got {patches!r}")
        self.patches = patches
        self.descriptor = descriptor

    def _change(self, changes: Settings) -> None:
        # A PatchExtractor that the user has tuned stays, as long as it suits the descriptor.
        if _patch_side(changes.get("descriptor", self.descriptor)) != _patch_side(self.descriptor):
            changes = {"patches": None, **changes}
        super()._change(changes)

    def forward(
        self, images: Tensor | Sequence[Tensor], mask: Tensor | Sequence[Tensor | None] | None = None
    ) -> Features:
        """The features of each image, as frames ``(B,K,4)``, scores and valid ``(B,K)``, and descriptors ``(B,K,D)``.

        Args:
            images: grey or RGB, ``(B,C,H,W)`` or ``(C,H,W)``; or a list of ``(C,H,W)`` images of any sizes. Each
                image of a list gets exactly what it would get alone, and those of equal size share a batch.
            mask: ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``. Keypoints are detected only where it is not zero. With a
                list of images, a list of a mask or None for each. Default: ``None``, for everywhere.
        """
        if isinstance(images, (list, tuple)):
            return self._extract_each(images, mask)
        check_images("images", images)
        return self._extract(cast(Tensor, images), cast("Tensor | None", mask))

    def _extract_each(self, images: Sequence[Tensor], masks: Any) -> Features:
        masks = _checked_masks(images, masks)
        groups: dict[tuple[Any, ...], list[int]] = {}
        for index, image in enumerate(images):
            groups.setdefault((*image.shape, image.dtype, masks[index] is None), []).append(index)
        found: dict[int, Features] = {}
        for members in groups.values():
            mask = None if masks[members[0]] is None else torch.stack([masks[index] != 0 for index in members])
            features = self._extract(torch.stack([images[index] for index in members]), mask)
            for place, index in enumerate(members):
                found[index] = Features(*[field[place] for field in features])
        return Features.stack([found[index] for index in range(len(images))])

    def _extract(self, images: Tensor, mask: Tensor | None) -> Features:
        frames, scores, valid, descriptors = self._describe(as_grey(images), mask)
        dtype = tensors.output_dtype(images)
        descriptors = descriptors.to(dtype) if descriptors.is_floating_point() else descriptors
        precise = tensors.precise_dtype(images)
        return Features(frames.to(precise), scores.to(precise), valid, descriptors)

    def _describe(self, grey: Tensor, mask: Tensor | None) -> Features:
        keypoints = self._detect(grey, mask)
        return Features(keypoints.frames, keypoints.scores, keypoints.valid, self._descriptors(keypoints))

    def _scale_space(self, grey: Tensor) -> Any:
        return self.pyramid(grey)

    def _handed_on(self, space: Any) -> Any:
        """The scale space as the detector gets it."""
        return space

    def _detect(self, grey: Tensor, mask: Tensor | None) -> Any:
        space = self._handed_on(self._scale_space(grey))
        keypoints = self.detector(space) if mask is None else self.detector(space, mask)
        _check_detected(keypoints, grey.shape[:-3])
        return keypoints

    def _descriptors(self, keypoints: Any) -> Tensor:
        descriptors = self.descriptor(self.patches(keypoints))
        _check_described(descriptors, keypoints.valid.shape)
        if isinstance(self.descriptor, SIFTDescriptor):
            return descriptors
        return zero_unused(descriptors, keypoints.valid)  # Others may describe an empty patch as something.

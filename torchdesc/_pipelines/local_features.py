"""Images in, keypoints and descriptors out."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdesc._base import checks, tensors
from torchdesc._base.frames import pad_slots
from torchdesc._base.results import Features
from torchdesc._description.liop import LIOPDescriptor
from torchdesc._description.patches import PatchExtractor
from torchdesc._description.sift import SIFTDescriptor
from torchdesc._description.slots import zero_unused
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid

_GROUP_PIXELS = 2**19


def to_grey(images: Tensor) -> Tensor:
    """ITU-R 601 luma of ``(...,3,H,W)`` floats, written so that equal channels give exactly their value."""
    red, green, blue = images.split(1, dim=-3)
    return (red - green).mul_(0.299).add_(blue - green, alpha=0.114).add_(green)


class LocalFeatures(nn.Module):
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
        first = descriptor
        while isinstance(first, nn.Sequential) and len(first):
            first = first[0]
        side: Any = getattr(first, "_patch_size", None)
        self.patches = nn.Identity() if side is None else PatchExtractor(side)
        self.descriptor = descriptor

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
        space = self.pyramid(to_grey(tensors.to_float(images)) if images.shape[-3] == 3 else tensors.to_float(images))
        keypoints = self.detector(space) if mask is None else self.detector(space, mask)
        descriptors = self.descriptor(self.patches(keypoints))
        if not isinstance(self.descriptor, SIFTDescriptor):  # Others may describe an empty patch as something.
            descriptors = zero_unused(descriptors, keypoints.valid)
        dtype = tensors.output_dtype(images)
        descriptors = descriptors.to(dtype) if descriptors.is_floating_point() else descriptors
        return Features(keypoints.frames.to(dtype), keypoints.scores.to(dtype), keypoints.valid, descriptors)


class _ReadyMade(LocalFeatures):
    """Its stages are known to treat images independently, so on a CPU it takes a few at a time.

    Then one scale space's memory serves the next, which is faster, and the peak does not grow with the batch.
    """

    def _extract(self, images: Tensor, mask: Tensor | None) -> Features:
        count = max(_GROUP_PIXELS // (images.shape[-2] * images.shape[-1]), 1)
        if torch.compiler.is_compiling() or not images.is_cpu or images.ndim == 3 or len(images) <= count:
            return super()._extract(images, mask)
        groups = images.split(count)
        shape = (len(images), 1, *images.shape[2:])
        masks = [None] * len(groups) if mask is None else tensors.mask("mask", mask, shape, images.device).split(count)
        parts = [LocalFeatures._extract(self, *group) for group in zip(groups, masks)]
        slots = max(part.valid.shape[1] for part in parts)
        return Features(*(torch.cat([pad_slots(value, slots) for value in field]) for field in zip(*parts)))


class SIFT(_ReadyMade):
    """SIFT, ready for matching: images to :class:`Features` with RootSIFT descriptors.

    The arguments are those of :class:`GaussianPyramid`, :class:`DoGDetector` and :class:`SIFTDescriptor`. Two
    defaults differ, because they match better: ``nominal_sigma=0.5, root=False`` gives VLFeat's numbers.

    >>> import torch, torchdesc as td
    >>> td.SIFT(max_keypoints=100)(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 100, 128])
    """

    def __init__(
        self,
        max_keypoints: int | None = 2048,
        *,
        num_octaves: int | None = None,
        levels_per_octave: int = 3,
        first_octave: int = -1,
        base_sigma: float = 1.6,
        nominal_sigma: float = 0.0,
        peak_threshold: float = 0.0,
        edge_threshold: float = 10.0,
        max_orientations: int = 4,
        upright: bool = False,
        spatial_bins: int = 4,
        orientation_bins: int = 8,
        magnification: float = 3.0,
        window_size: float = 2.0,
        clip: float | None = 0.2,
        norm_threshold: float = 0.0,
        root: bool = True,
        as_bytes: bool = False,
    ) -> None:
        super().__init__(
            GaussianPyramid(num_octaves, levels_per_octave, first_octave, base_sigma, nominal_sigma),
            DoGDetector(max_keypoints, peak_threshold, edge_threshold, max_orientations, upright),
            SIFTDescriptor(
                spatial_bins,
                orientation_bins,
                magnification,
                window_size,
                clip,
                norm_threshold,
                root,
                as_bytes=as_bytes,
            ),
        )


class LIOP(_ReadyMade):
    """LIOP on difference-of-Gaussians keypoints, with the patch that matches best: images to :class:`Features`.

    ``patch_radius`` and ``smoothing`` are the ``radius`` and ``smoothing`` of :class:`PatchExtractor`. The other
    arguments are those of :class:`GaussianPyramid`, :class:`DoGDetector` and :class:`LIOPDescriptor`. LIOP is
    invariant to rotation, so each peak gets one upright frame.

    >>> import torch, torchdesc as td
    >>> td.LIOP(max_keypoints=100)(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 100, 144])
    """

    def __init__(
        self,
        max_keypoints: int | None = 2048,
        *,
        num_octaves: int | None = None,
        levels_per_octave: int = 3,
        first_octave: int = -1,
        base_sigma: float = 1.6,
        nominal_sigma: float = 0.0,
        peak_threshold: float = 0.0,
        edge_threshold: float = 10.0,
        max_orientations: int = 4,
        upright: bool = True,
        patch_radius: float = 12.0,
        smoothing: float = 1.0,
        patch_size: int = 41,
        neighbors: int = 4,
        spatial_bins: int = 6,
        radius: float = 6.0,
        threshold: float = 5 / 255,
        relative_threshold: bool = True,
        patterns: str = "all",
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        as_bytes: bool = False,
    ) -> None:
        pooling = patch_size, neighbors, spatial_bins, radius, threshold, relative_threshold, patterns
        super().__init__(
            GaussianPyramid(num_octaves, levels_per_octave, first_octave, base_sigma, nominal_sigma),
            DoGDetector(max_keypoints, peak_threshold, edge_threshold, max_orientations, upright),
            LIOPDescriptor(*pooling, binning, temperature, learn_temperature, as_bytes=as_bytes),
        )
        patch_radius = checks.number("patch_radius", patch_radius, positive=True)
        self.patches = PatchExtractor(patch_size, patch_radius, smoothing=smoothing)

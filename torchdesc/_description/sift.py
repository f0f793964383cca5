"""Lowe's descriptor, on keypoints and on patches."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording
from torchdesc._description.frame_pooling import Histograms, from_levels, from_patches, pool_sizes
from torchdesc._description.patches import check_patches
from torchdesc._description.support import KnowsItsSupport
from torchdesc._primitives.gradients.normalization import Normalization, normalize_sift
from torchdesc._primitives.gradients.sift_histograms import Bins, patch_histograms
from torchdesc._primitives.shared.slots import close_slots, leading_slots
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.conventions import BYTE_SCALE
from torchdesc._types.results import Keypoints, check_keypoints

_LEAST_CELL_PIXELS = 2


def _unit_sum(bins: Bins) -> float:
    """A histogram's sum where every gradient has a norm of one, for cells of one pixel."""
    reach, steps = (bins.cells + 1) / 2, 64 * (bins.cells + 1)
    points = [(step + 0.5) / steps * reach for step in range(steps)]
    weights = [min(reach - u, 1.0) * math.exp(-0.5 * (u / bins.window) ** 2) for u in points]
    return (2 * sum(weights) * reach / steps) ** 2


class GradientDescriptor(Configured):
    """The settings that SIFT's descriptors share."""

    def __init__(
        self,
        spatial_bins: int,
        orientation_bins: int,
        window_size: float,
        clip: float | None,
        norm_threshold: float,
        root: bool,
        as_bytes: bool,
        norm_floor: float,
    ) -> None:
        super().__init__()
        self.spatial_bins = checks.integer("spatial_bins", spatial_bins, 1, 32)
        self.orientation_bins = checks.integer("orientation_bins", orientation_bins, 1, 128)
        self.window_size = checks.number("window_size", window_size, low=0.01)
        self.clip = None if clip is None else checks.number("clip", clip, positive=True)
        self.norm_threshold = checks.number("norm_threshold", norm_threshold)
        self.root = checks.flag("root", root)
        self.as_bytes = checks.flag("as_bytes", as_bytes)
        self.norm_floor = checks.number("norm_floor", norm_floor)
        self._unit_sum = _unit_sum(self._bins)

    @property
    def length(self) -> int:
        """The descriptor's length for one channel."""
        return self.spatial_bins**2 * self.orientation_bins

    @property
    def _bins(self) -> Bins:
        return Bins(self.spatial_bins, self.orientation_bins, self.window_size)

    def _normalization(self, cell_area: float) -> Normalization:
        """For histograms whose cells cover this many pixels."""
        unit = self._unit_sum * cell_area
        return Normalization(self.norm_threshold * unit, self.norm_floor * unit, self.clip, self.root)

    def _describe_patches(self, patches: Tensor, dtype: torch.dtype) -> Tensor:
        """For checked floats."""
        tensors.elements("the descriptors", math.prod(patches.shape[:-2]) * self.length)
        side = patches.shape[-1]
        histograms = patch_histograms(patches.reshape(-1, side, side), self._bins)
        descriptors = normalize_sift(histograms, self._normalization((side / self.spatial_bins) ** 2))
        return self._output(descriptors.reshape(*patches.shape[:-3], patches.shape[-3] * self.length), dtype)

    def _output(self, descriptors: Tensor, dtype: torch.dtype) -> Tensor:
        if self.as_bytes:
            return (BYTE_SCALE * descriptors.detach()).clamp(max=255).to(torch.uint8)
        return descriptors.to(dtype)


@documented()
class SIFTDescriptor(GradientDescriptor, KnowsItsSupport):
    """VLFeat's SIFT descriptor: :class:`Keypoints` to ``(B,K,128·C)``, or patches ``(...,C,P,P)`` to ``(...,128·C)``.

    Around keypoints the sum runs over the scale space's own pixels; on patches the bins span the patch.
    Orientation varies fastest, then x, y and the channel.

    Args:
        spatial_bins: the number of cells along each side.
        orientation_bins: the number of directions in each cell.
        magnification: a cell's side, in sigmas of the keypoint. It has no effect on patches.
        window_size: the standard deviation of the Gaussian window, in cells.
        clip: the cap on the values after the first normalisation, or None for no cap.
        norm_threshold: a descriptor becomes zero if its average gradient norm is lower, in the image's values per
            pixel.
        root: whether to return RootSIFT, the square root of the L1-normalised descriptor.
        as_bytes: whether to return ``min(floor(512·d), 255)`` as ``uint8``, which has no gradient.
        norm_floor: descriptors fade smoothly to zero as their average gradient norm falls below this, in the image's
            values per pixel. A loss needs it on flat regions, where normalising would blow noise up.
        domain_sizes: multiples of the frame's size over which the descriptor is pooled, each read from its own level
            (Dong and Soatto, 2015). This is for keypoints only.
        even_blur: whether to describe keypoints on patches that are smoothed alike in both of an affine frame's
            directions.

    >>> import torch, torchdesc as td
    >>> td.SIFTDescriptor()(torch.rand(10, 3, 32, 32)).shape
    torch.Size([10, 384])
    """

    def __init__(
        self,
        spatial_bins: int = 4,
        orientation_bins: int = 8,
        magnification: float = 3.0,
        window_size: float = 2.0,
        clip: float | None = 0.2,
        norm_threshold: float = 0.0,
        root: bool = False,
        *,
        as_bytes: bool = False,
        norm_floor: float = 0.0,
        domain_sizes: Sequence[float] = (1.0,),
        even_blur: bool = False,
    ) -> None:
        super().__init__(spatial_bins, orientation_bins, window_size, clip, norm_threshold, root, as_bytes, norm_floor)
        self.magnification = checks.number("magnification", magnification, low=0.01, high=100)
        if (
            isinstance(domain_sizes, str)
            or not isinstance(domain_sizes, (Sequence, np.ndarray))
            or not 1 <= len(domain_sizes) <= 64
        ):
            raise ValueError(f"domain_sizes must be a sequence of 1 to 64 numbers, got {domain_sizes!r}")
        self.domain_sizes = tuple([checks.number("domain_sizes", size, 0.01, 100) for size in domain_sizes])
        self.even_blur = checks.flag("even_blur", even_blur)

    def forward(self, regions: Keypoints | Tensor) -> Tensor:
        if isinstance(regions, Keypoints):
            return self._describe_keypoints(regions)
        side = check_patches(regions)
        if self.domain_sizes != (1.0,):
            raise ValueError(
                f"domain_sizes must be (1.0,) for patches, got {self.domain_sizes}; describe Keypoints instead"
            )
        if not is_recording() and side < _LEAST_CELL_PIXELS * self.spatial_bins:
            warnings.warn(
                f"spatial_bins={self.spatial_bins} gives patches of {side}×{side} cells of under {_LEAST_CELL_PIXELS} "
                f"pixels, and {self.length:,} values. The first argument is not the patches' side; for that, use "
                f"PatchSIFT({side})",
                stacklevel=2,
            )
        return self._describe_patches(tensors.to_float(regions), tensors.output_dtype(regions))

    def _describe_keypoints(self, keypoints: Keypoints) -> Tensor:
        check_keypoints(keypoints)
        space = keypoints.space
        sizes = len(self.domain_sizes)
        tensors.elements("the descriptors", keypoints.valid.numel() * space.data.shape[-2] * self.length * sizes)
        pool = from_patches if self.even_blur else from_levels
        histograms = pool(leading_slots(keypoints), self._bins, self.magnification, self.domain_sizes)
        return close_slots(from_histograms(self, histograms, space.dtype), keypoints)


def from_histograms(descriptor: SIFTDescriptor, histograms: Histograms, dtype: torch.dtype) -> Tensor:
    """The last step of describing keypoints, which extraction in bands shares."""
    votes, sizes = histograms.votes, len(descriptor.domain_sizes)
    if sizes > 1:
        votes = pool_sizes(histograms, sizes)
    elif descriptor.norm_threshold or descriptor.norm_floor:
        votes = votes / histograms.cell**2
    descriptors = normalize_sift(votes.flatten(0, 2), descriptor._normalization(1.0)).reshape(votes.shape)
    return descriptor._output(descriptors.flatten(-2), dtype)

"""Baselines for bare patches, as in the Brown and HPatches sets: a blur, and then a stage whose sizes follow the side.

The stages expect patches from a scale space, which are smooth already.
"""

import math

import torch.nn.functional as F
from torch import Tensor

from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._description.liop import LIOPDescriptor
from torchdesc._description.patches import PatchDescriptor, check_patches
from torchdesc._description.sift import GradientDescriptor, SIFTDescriptor
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.layout import Layout
from torchdesc._types.numerics import l2_normalize, safe_sqrt

_ARGUMENTS = {
    "patch_size": "``P``, the patches' side in pixels.",
    "blur": "the standard deviation of the Gaussian that smooths a patch first, as a share of its side.",
    "radius": "the samples' distance from their pixel, as a share of the patch's side.",
}
_LEAST_SIDE, _MOST_SIDE = 8, 1024
_MOST_BLUR, _MOST_RADIUS = 0.25, 0.4


class _OnBarePatches(PatchDescriptor):
    patch_size: int
    blur: float

    @property
    def patch_side(self) -> int:
        return self.patch_size

    def _blurred(self, patches: Tensor) -> Tensor:
        """Floats in the shape of the checked ``patches``."""
        check_patches(patches, self.patch_size)
        patches, side, _ = tensors.with_fixed_size(patches)
        channels = showing_divergence(tensors.to_float(patches).flatten(0, -3))
        return gaussian_pyramid(channels, Layout.of_image(side, side), self.blur * side).reshape(patches.shape)


@documented(_ARGUMENTS, SIFTDescriptor)
class PatchSIFT(GradientDescriptor, _OnBarePatches):
    """RootSIFT of bare patches: ``(...,C,P,P)`` to ``(...,128·C)``, of unit length for each channel.

    It is :class:`SIFTDescriptor` after a blur.

    >>> import torch, torchdesc as td
    >>> td.PatchSIFT(65)(torch.rand(10, 1, 65, 65)).shape
    torch.Size([10, 128])
    """

    def __init__(
        self,
        patch_size: int = 32,
        *,
        blur: float = 0.06,
        spatial_bins: int = 4,
        orientation_bins: int = 8,
        window_size: float = 2.0,
        clip: float | None = 0.2,
        norm_threshold: float = 0.0,
        root: bool = True,
        as_bytes: bool = False,
        norm_floor: float = 0.0,
    ) -> None:
        super().__init__(spatial_bins, orientation_bins, window_size, clip, norm_threshold, root, as_bytes, norm_floor)
        self.patch_size = checks.integer("patch_size", patch_size, _LEAST_SIDE, _MOST_SIDE)
        self.blur = checks.number("blur", blur, high=_MOST_BLUR)

    def forward(self, patches: Tensor) -> Tensor:
        return self._describe_patches(self._blurred(patches), tensors.output_dtype(patches))


@documented(_ARGUMENTS, LIOPDescriptor)
class PatchLIOP(_OnBarePatches, LIOPDescriptor):
    """LIOP of bare patches: ``(...,C,P,P)`` to ``(...,144·C)``, of unit length for each channel.

    It is :class:`LIOPDescriptor` after a blur. Unlike that, it needs no orientation on an even side either.

    >>> import torch, torchdesc as td
    >>> td.PatchLIOP(binning="soft")(torch.rand(10, 1, 32, 32)).shape
    torch.Size([10, 144])
    """

    def __init__(
        self,
        patch_size: int = 32,
        *,
        blur: float = 0.04,
        radius: float = 0.1,
        neighbors: int = 4,
        spatial_bins: int = 6,
        threshold: float = 5 / 255,
        relative_threshold: bool = True,
        patterns: str = "all",
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        as_bytes: bool = False,
    ) -> None:
        side = checks.integer("patch_size", patch_size, _LEAST_SIDE, _MOST_SIDE)
        share = checks.number("radius", radius, high=_MOST_RADIUS, positive=True)
        odd_side = side - 1 + side % 2
        super().__init__(
            odd_side,
            neighbors,
            spatial_bins,
            share * odd_side,
            threshold,
            relative_threshold,
            patterns,
            binning,
            temperature,
            learn_temperature,
            as_bytes=as_bytes,
        )
        self.patch_size, self.radius = side, share
        self.blur = checks.number("blur", blur, high=_MOST_BLUR)

    def forward(self, patches: Tensor) -> Tensor:
        blurred = self._blurred(patches)
        if self.patch_size % 2 == 0:
            # LIOP turns about a pixel's centre. Among the means of 2×2 pixels, one lies at the patch's own.
            rows = blurred[..., 1:, :] + blurred[..., :-1, :]
            blurred = (rows[..., 1:] + rows[..., :-1]) / 4
        return self._describe(blurred, tensors.output_dtype(patches))

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over the patch, which the blur reads."""
        return PatchDescriptor.least_over_support(self, mask)


@documented(_ARGUMENTS, LBPHistogram)
class PatchLBP(_OnBarePatches, LBPHistogram):
    """Binary patterns of bare patches: ``(...,C,P,P)`` to ``(...,944·C)``, of unit length for each channel.

    It is the square root of an :class:`LBPHistogram` after a blur.

    Args:
        points: the number of samples on the circle, from 2 to 32.
        root: whether to take the square root of the histograms.

    >>> import torch, torchdesc as td
    >>> td.PatchLBP()(torch.rand(10, 1, 32, 32)).shape
    torch.Size([10, 944])
    """

    def __init__(
        self,
        patch_size: int = 32,
        *,
        blur: float = 0.04,
        radius: float = 0.05,
        points: int = 8,
        mapping: str = "u2",
        padding: str = "valid",
        grid: int | tuple[int, int] = (4, 4),
        normalize: str | None = "l1",
        binning: str = "hard",
        temperature: float = 0.005,
        learn_temperature: bool = False,
        interpolation: str = "bilinear",
        fourier: bool = False,
        root: bool = True,
    ) -> None:
        side = checks.integer("patch_size", patch_size, _LEAST_SIDE, _MOST_SIDE)
        share = checks.number("radius", radius, high=_MOST_RADIUS, positive=True)
        super().__init__(
            points,
            share * side,
            mapping,
            padding,
            grid,
            normalize,
            binning,
            temperature,
            learn_temperature,
            interpolation=interpolation,
            fourier=fourier,
        )
        self.patch_size, self.radius = side, share
        self.blur = checks.number("blur", blur, high=_MOST_BLUR)
        self.root = checks.flag("root", root)

    def forward(self, patches: Tensor, mask: Tensor | None = None) -> Tensor:
        """Count each pixel with its weight in ``mask``, ``(...,1,P,P)``, ``(...,C,P,P)`` or ``(P,P)``, if given."""
        histograms = self._histograms(self._blurred(patches), mask)
        vectors = l2_normalize(safe_sqrt(histograms) if self.root else histograms)
        return vectors.reshape(*patches.shape[:-3], patches.shape[-3] * self.length).to(tensors.output_dtype(patches))

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each pixel's pattern reads."""
        reach = math.ceil(4 * self.blur * self.patch_size)
        return super().least_over_support(-F.max_pool2d(-mask, 2 * reach + 1, 1, reach))

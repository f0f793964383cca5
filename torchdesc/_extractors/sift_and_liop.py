"""The ready-made pipelines."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchdesc._compat.modes import needs_gradient
from torchdesc._description.liop import LIOPDescriptor
from torchdesc._description.patches import MAX_RADIUS, PatchExtractor
from torchdesc._description.sift import SIFTDescriptor
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.shared_gradient import may_share_gradient
from torchdesc._extractors import in_bands
from torchdesc._extractors.ready_made import GROUP_PIXELS, ReadyMade
from torchdesc._settings.help import arguments_of, documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.results import Features


def _settings_of(stage: type[Configured]) -> dict[str, str]:
    """A route that passes on every setting of a stage, under its own name."""
    return {name: name for name in stage._defaults}


_DETECTION = {"pyramid": _settings_of(GaussianPyramid), "detector": _settings_of(DoGDetector)}
_PATCH_ARGUMENTS = arguments_of(PatchExtractor) | {"patch_radius": arguments_of(PatchExtractor).get("radius", "")}
_PLAIN_STAGES = GaussianPyramid, DoGDetector, nn.Identity, SIFTDescriptor


@documented(GaussianPyramid, DoGDetector, SIFTDescriptor)
class SIFT(ReadyMade):
    """SIFT, ready for matching: grey or RGB images ``(B,C,H,W)``, ``(C,H,W)`` or a list of such to :class:`Features`,
    with frames ``(B,K,4)`` and RootSIFT descriptors ``(B,K,128)``.

    It chains :class:`GaussianPyramid`, :class:`DoGDetector` and :class:`SIFTDescriptor`. Two defaults differ from
    theirs, because they match better. ``nominal_sigma=0.5, root=False`` gives VLFeat's numbers.

    >>> import torch, torchdesc as td
    >>> td.SIFT(max_keypoints=100)(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 100, 128])
    """

    _routes = _DETECTION | {"descriptor": _settings_of(SIFTDescriptor)}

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
        norm_floor: float = 0.0,
        domain_sizes: Sequence[float] = (1.0,),
        even_blur: bool = False,
        blur: float = 0.0,
        scale_power: float = 0.0,
        spread: bool = False,
        drop_duplicates: bool = False,
        affine: bool = False,
    ) -> None:
        given = dict(locals())
        super().__init__(
            GaussianPyramid(**self._passed_to("pyramid", given)),
            DoGDetector(**self._passed_to("detector", given)),
            SIFTDescriptor(**self._passed_to("descriptor", given)),
        )

    def _blur_for(self, height: int, width: int) -> float:
        """The pyramid's ``blur`` for images of this size."""
        return self.blur

    def _group_pixels(self, images: Tensor) -> int:
        """Larger groups save overhead. They fit where the stages share one gradient of the scale space, not two."""
        has_room = may_share_gradient(images) and self._is_untouched() and not (self.affine or self.even_blur)
        return GROUP_PIXELS * 7 // 4 if has_room else GROUP_PIXELS

    def _describe(self, grey: Tensor, mask: Tensor | None) -> Features:
        stages: tuple[Any, ...] = self.pyramid, self.detector, self.patches, self.descriptor
        if not may_inspect(grey) or grey.numel() <= in_bands.BAND_PIXELS or needs_gradient(grey):
            return super()._describe(grey, mask)
        size, is_plain = tensors.image_size(grey), tuple(map(type, stages)) == _PLAIN_STAGES and self._is_untouched()
        if not (is_plain and in_bands.suits(self, layout := stages[0].layout_for(*size))):
            return super()._describe(grey, mask)
        mask = None if mask is None else tensors.mask("mask", mask, grey.shape, grey.device).reshape(1, 1, *size)
        features = in_bands.extract_in_bands(self, grey.reshape(1, 1, *size), mask, layout)
        return features if grey.ndim == 4 else Features(*(field[0] for field in features))


@documented(GaussianPyramid, DoGDetector, LIOPDescriptor, _PATCH_ARGUMENTS)
class LIOP(ReadyMade):
    """LIOP on difference-of-Gaussians keypoints: grey or RGB images ``(B,C,H,W)``, ``(C,H,W)`` or a list of such to
    :class:`Features`, with frames ``(B,K,4)`` and descriptors ``(B,K,144)``.

    It chains :class:`GaussianPyramid`, :class:`DoGDetector`, :class:`PatchExtractor` and :class:`LIOPDescriptor`, with
    the patch that matches best. LIOP is invariant to rotation, so each peak gets one upright frame.

    >>> import torch, torchdesc as td
    >>> td.LIOP(max_keypoints=100)(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 100, 144])
    """

    _routes = _DETECTION | {
        "descriptor": _settings_of(LIOPDescriptor),
        "patches": {"patch_size": "size", "patch_radius": "radius", "smoothing": "smoothing"},
    }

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
        blur: float = 0.0,
        scale_power: float = 0.0,
        spread: bool = False,
        drop_duplicates: bool = False,
        affine: bool = False,
    ) -> None:
        given = dict(locals())
        super().__init__(
            GaussianPyramid(**self._passed_to("pyramid", given)),
            DoGDetector(**self._passed_to("detector", given)),
            LIOPDescriptor(**self._passed_to("descriptor", given)),
        )
        checks.number("patch_radius", patch_radius, high=MAX_RADIUS, positive=True)
        self.patches = PatchExtractor(**self._passed_to("patches", given))

    def reset_parameters(self) -> None:
        """Set a learned temperature to the one that was last given or assigned, as is needed after ``to_empty``."""
        self.descriptor.reset_parameters()  # type: ignore[operator]

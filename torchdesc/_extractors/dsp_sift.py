"""The ready-made pipeline that matches best."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._extractors.sift_and_liop import SIFT
from torchdesc._settings.help import arguments_of, documented
from torchdesc._settings.module import Settings
from torchdesc._types import checks, tensors

_BLUR, _BLURRED_KEYPOINTS = 1.6, 2048
# With fewer pixels than this for each slot, the full blur leaves too few peaks.
_PIXELS_PER_SLOT = 200
# However many slots are left empty, less than this loses matches.
_LEAST_BLUR = 0.6

_MEANINGS_OF_NONE = {
    "blur": 'None means 1.6, and less above 2,048 keypoints. ``"auto"`` means 1.6, and down to 0.6 for an '
    "image with under 200 pixels for each keypoint. Both mean 0 with ``affine=True``.",
    "scale_power": "None means -0.5, or 0.3 with ``affine=True``.",
    "even_blur": "None means the same as ``affine``.",
}
_FOLLOWING = {name: f"{arguments_of(SIFT).get(name)} {meaning}" for name, meaning in _MEANINGS_OF_NONE.items()}


def _is_auto(blur: Any) -> bool:
    if isinstance(blur, str) and blur != "auto":
        raise ValueError(f"blur must be a number, None or 'auto', got {blur!r}")
    return isinstance(blur, str)


def _is_left_open(name: str, value: Any) -> bool:
    return value is None or (name == "blur" and _is_auto(value))


def _automatic_values(affine: Any, max_keypoints: Any, follows_pixels: bool) -> Settings:
    """Where the blur follows each image's pixels, the pyramid holds the most that any image gets."""
    if checks.flag("affine", affine):  # A round blur would hide the shapes of steep views.
        return {"blur": 0.0, "scale_power": 0.3, "even_blur": True}
    # The peaks that a blur leaves fall with its square.
    wanted = math.inf if max_keypoints is None else checks.integer("max_keypoints", max_keypoints, 1)
    share = 1 if follows_pixels else min(_BLURRED_KEYPOINTS / wanted, 1)
    return {"blur": _BLUR * math.sqrt(share), "scale_power": -0.5, "even_blur": False}


@documented(_FOLLOWING, SIFT)
class DSPSIFT(SIFT):
    """SIFT with domain-size pooling, and with the defaults that match best: grey or RGB images ``(B,C,H,W)``,
    ``(C,H,W)`` or a list of such to :class:`Features`, with frames ``(B,K,4)`` and descriptors ``(B,K,128)``.

    Three arguments are None by default: ``blur``, ``scale_power`` and ``even_blur``. While one is None, its value is
    chosen from ``affine`` and ``max_keypoints``. Once you give it a value, that value stays.
    ``blur="auto"`` also follows each image's size, and is the better choice for small images.

    >>> import torch, torchdesc as td
    >>> td.DSPSIFT(max_keypoints=100, affine=True)(torch.rand(2, 3, 64, 64)).frames.shape
    torch.Size([2, 100, 2, 3])
    """

    _automatic: tuple[str, ...] = ()
    _follows_pixels = False

    def __init__(
        self,
        max_keypoints: int | None = 2048,
        affine: bool = False,
        *,
        num_octaves: int | None = None,
        levels_per_octave: int = 4,
        first_octave: int = -1,
        base_sigma: float = 1.6,
        nominal_sigma: float = 0.0,
        blur: float | str | None = None,
        peak_threshold: float = 0.0,
        edge_threshold: float = 10.0,
        max_orientations: int = 1,
        upright: bool = False,
        scale_power: float | None = None,
        spread: bool = False,
        drop_duplicates: bool = True,
        spatial_bins: int = 4,
        orientation_bins: int = 8,
        magnification: float = 2.6,
        window_size: float = 3.0,
        clip: float | None = 0.12,
        norm_threshold: float = 0.0,
        root: bool = True,
        as_bytes: bool = False,
        norm_floor: float = 0.0,
        domain_sizes: Sequence[float] = (0.6, 1.1, 1.9, 3.0),
        even_blur: bool | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in DSPSIFT._defaults}
        self._follows_pixels = _is_auto(blur)
        values = _automatic_values(affine, max_keypoints, self._follows_pixels)
        automatic = {name: value for name, value in values.items() if _is_left_open(name, given[name])}
        self._automatic = tuple(automatic)
        super().__init__(**given | automatic)

    def __getattr__(self, name: str) -> Any:
        """A setting that was left to be chosen automatically reads as None while its stage has the automatic value.

        A user may assign to a stage directly, as in ``model.detector.max_keypoints = 8192``. The pipeline does not
        see that, and updates no other setting. A setting whose value then differs from the automatic one reads as
        that value, so that the reported settings rebuild the same module.
        """
        value = super().__getattr__(name)
        is_open = name in _MEANINGS_OF_NONE and name in self._automatic
        if not (is_open and value == self._automatic_after({})[name]):
            return value
        return "auto" if name == "blur" and self._follows_pixels else None

    def _automatic_after(self, changes: Settings) -> Settings:
        # A stage that the user has replaced may lack these settings.
        present = {name: getattr(self, name, self._defaults[name]) for name in ("affine", "max_keypoints")}
        follows_pixels = _is_auto(changes["blur"]) if "blur" in changes else self._follows_pixels
        wished = {name: changes.get(name, value) for name, value in present.items()}
        return _automatic_values(**wished, follows_pixels=follows_pixels)

    def _change(self, changes: Settings) -> None:
        wished = {name: changes.get(name, getattr(self, name, 0)) for name in _MEANINGS_OF_NONE}
        values = self._automatic_after(changes)
        automatic = {name: value for name, value in values.items() if _is_left_open(name, wished[name])}
        super()._change(changes | automatic)
        self._automatic, self._follows_pixels = tuple(automatic), _is_auto(wished["blur"])

    def extra_repr(self) -> str:
        return "blur='auto'" if getattr(self, "blur", None) == "auto" else ""

    def _blur_for(self, height: int, width: int) -> float:
        most: Any = self.pyramid.blur
        if self.blur != "auto" or not most:
            return most
        pixels_per_slot = height * width / (self.max_keypoints or math.inf)
        return max(most * math.sqrt(min(pixels_per_slot / _PIXELS_PER_SLOT, 1)), _LEAST_BLUR)

    def _scale_space(self, grey: Tensor) -> Any:
        if not (self._follows_pixels and isinstance(self.pyramid, GaussianPyramid)):
            return self.pyramid(grey)
        grey, height, width = tensors.with_fixed_size(grey)
        return self.pyramid(grey, self._blur_for(height, width))

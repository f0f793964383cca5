"""The ready-made pipeline that matches best."""

import math
from collections.abc import Sequence
from typing import Any

from torchdesc._base import checks
from torchdesc._base.help import arguments_of, documented
from torchdesc._base.module import Settings
from torchdesc._pipelines.extractors import SIFT

_BLUR, _BLURRED_KEYPOINTS = 1.6, 2048

_MEANINGS_OF_NONE = {
    "blur": "None means 1.6, and less above 2,048 keypoints; or 0 with ``affine=True``.",
    "scale_power": "None means -0.5, or 0.3 with ``affine=True``.",
    "even_blur": "None means the same as ``affine``.",
}
_FOLLOWING = {name: f"{arguments_of(SIFT).get(name)} {meaning}" for name, meaning in _MEANINGS_OF_NONE.items()}


def _automatic_values(affine: Any, max_keypoints: Any) -> Settings:
    if checks.flag("affine", affine):  # A round blur would hide the shapes of steep views.
        return {"blur": 0.0, "scale_power": 0.3, "even_blur": True}
    # The peaks that a blur leaves fall with its square.
    wanted = math.inf if max_keypoints is None else checks.integer("max_keypoints", max_keypoints, 1)
    return {"blur": _BLUR * math.sqrt(min(_BLURRED_KEYPOINTS / wanted, 1)), "scale_power": -0.5, "even_blur": False}


@documented(_FOLLOWING, SIFT)
class DSPSIFT(SIFT):
    """SIFT with domain-size pooling, and with the defaults that match best: grey or RGB images ``(B,C,H,W)``,
    ``(C,H,W)`` or a list of such to :class:`Features`, with frames ``(B,K,4)`` and descriptors ``(B,K,128)``.

    Three arguments are None by default: ``blur``, ``scale_power`` and ``even_blur``. While one is None, its value is
    chosen from ``affine`` and ``max_keypoints``. Once you give it a value, that value stays.

    >>> import torch, torchdesc as td
    >>> td.DSPSIFT(max_keypoints=100, affine=True)(torch.rand(2, 3, 64, 64)).frames.shape
    torch.Size([2, 100, 2, 3])
    """

    _automatic: tuple[str, ...] = ()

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
        blur: float | None = None,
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
        automatic = {
            name: value for name, value in _automatic_values(affine, max_keypoints).items() if given[name] is None
        }
        self._automatic = tuple(automatic)
        super().__init__(**given | automatic)

    def __getattr__(self, name: str) -> Any:
        """A setting that was left to be chosen automatically reads as None while its stage has the automatic value.

        A user may assign to a stage directly, as in ``model.detector.max_keypoints = 8192``. The pipeline does not
        see that, and updates no other setting. A setting whose value then differs from the automatic one reads as
        that value, so that the reported settings rebuild the same module.
        """
        value = super().__getattr__(name)
        is_automatic = (
            name in _MEANINGS_OF_NONE and name in self._automatic and value == self._automatic_after({})[name]
        )
        return None if is_automatic else value

    def _automatic_after(self, changes: Settings) -> Settings:
        # A stage that the user has replaced may lack these settings.
        present = {name: getattr(self, name, self._defaults[name]) for name in ("affine", "max_keypoints")}
        return _automatic_values(**{name: changes.get(name, value) for name, value in present.items()})

    def _change(self, changes: Settings) -> None:
        automatic = {
            name: value
            for name, value in self._automatic_after(changes).items()
            if changes.get(name, getattr(self, name, value)) is None
        }
        super()._change(changes | automatic)
        self._automatic = tuple(automatic)

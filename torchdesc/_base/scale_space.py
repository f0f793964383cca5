"""The scale space that flows from the pyramid to the detector and the descriptors."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchdesc._base import layout
from torchdesc._base.numerics import constant


@dataclass(frozen=True, eq=False)
class ScaleSpace:
    """A Gaussian scale space, made by :class:`GaussianPyramid`.

    With ``S`` levels per octave, an octave holds ``S + 3`` images. All lie in the one tensor ``data``,
    ``(B,C,N)``, so that keypoints of every scale can be described at once; read them through ``octaves``.
    ``dtype`` is the float type of the images and their descriptors; ``data`` is at least float32.
    """

    data: Tensor
    height: int
    width: int
    first_octave: int
    num_octaves: int
    levels_per_octave: int
    base_sigma: float
    dtype: torch.dtype

    @property
    def octaves(self) -> list[Tensor]:
        """For each octave its Gaussian levels, ``(B,C,S+3,h,w)``."""
        return layout.split_octaves(self.data, self._sizes, self._depth)

    @property
    def dog(self) -> list[Tensor]:
        """For each octave the differences of its levels, ``(B,C,S+2,h,w)``, computed when asked for."""
        return [octave[..., 1:, :, :] - octave[..., :-1, :, :] for octave in self.octaves]

    @property
    def sigmas(self) -> Tensor:
        """``(num_octaves, S+3)``: the blur of each level, in pixels of the input image."""
        octaves = range(self.first_octave, self.first_octave + self.num_octaves)
        steps = [level / self.levels_per_octave for level in range(self._depth)]
        return constant([[self.base_sigma * 2 ** (octave + step) for step in steps] for octave in octaves], self.data)

    @property
    def _sizes(self) -> list[int]:
        return layout.octave_sizes(self.height, self.width, self.first_octave, self.num_octaves)

    @property
    def _depth(self) -> int:
        return self.levels_per_octave + 3

    @property
    def _largest_sigma(self) -> float:
        """The largest scale that the detector can give, in the pixels of a keypoint's own octave."""
        return self.base_sigma * 2 ** (1 + 1.5 / self.levels_per_octave)

    def _locate(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """For each level its offset, height and width, and the side of its pixels."""
        pixel = layout.pixel_sizes(levels, self.first_octave, self.num_octaves, self._depth, self.data)
        return layout.locate_levels(levels, self._sizes, self._depth), pixel

    def _nearest_levels(self, sigma: Tensor, *, outer_levels: bool = False) -> Tensor:
        steps = (torch.log2(sigma / self.base_sigma) - self.first_octave) * self.levels_per_octave
        return layout.nearest_levels(steps, self.num_octaves, self.levels_per_octave, outer_levels=outer_levels)


def check_space(space: Any) -> None:
    if not isinstance(space, ScaleSpace):
        raise TypeError(f"space must be a ScaleSpace, got {type(space).__name__}; put a GaussianPyramid in front")


def _settings(space: ScaleSpace) -> list[Any]:
    # Plain values, so that torch.export can write them as JSON.
    sizes = [space.height, space.width, space.first_octave, space.num_octaves, space.levels_per_octave]
    return [*sizes, space.base_sigma, str(space.dtype).removeprefix("torch.")]


def _rebuild(leaves: Any, settings: list[Any]) -> ScaleSpace:
    fields: list[Any] = [*leaves, *settings[:-1], getattr(torch, settings[-1])]
    return ScaleSpace(*fields)


pytree.register_pytree_node(
    ScaleSpace,
    lambda space: ([space.data], _settings(space)),
    _rebuild,
    serialized_type_name="torchdesc.ScaleSpace",
    flatten_with_keys_fn=lambda space: ([(pytree.GetAttrKey("data"), space.data)], _settings(space)),
)

"""What flows between the stages."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchdesc._base import checks, layout
from torchdesc._base.frames import check_frames, fill_unused, is_usable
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


class Keypoints(NamedTuple):
    """Frames with the scale space that they lie in. Unused slots are zero.

    Attributes:
        frames: ``(B,K,4)`` as x, y, sigma, angle; or affine ``(B,K,2,3)``. At least float32.
        scores: ``(B,K)``, the absolute difference of Gaussians at the peak; one for custom frames.
        valid: ``(B,K)``, false in unused slots.
        space: the scale space.
        levels: ``(B,K)``, where the detector found each frame, as ``octave index * (S+3) + level index``;
            None for custom frames.
    """

    frames: Tensor
    scores: Tensor
    valid: Tensor
    space: ScaleSpace
    levels: Tensor | None = None

    @classmethod
    def from_frames(cls, space: ScaleSpace, frames: Tensor, valid: Tensor | None = None) -> "Keypoints":
        """Your own frames, ``(B,K,4)`` or ``(B,K,2,3)``, ready to be described.

        An affine frame ``[A | centre]`` stands for ``A = sigma * rotation`` in the similarity case. Frames
        that are not finite or have no area become unused slots.

        >>> import torch, torchdesc as td
        >>> space = td.GaussianPyramid()(torch.rand(1, 1, 64, 64))
        >>> keypoints = td.Keypoints.from_frames(space, torch.tensor([[[30.0, 20.0, 2.0, 0.5]]]))
        >>> td.SIFTDescriptor()(keypoints).shape
        torch.Size([1, 1, 128])
        """
        check_space(space)
        affine = check_frames("frames", frames)
        slots = tuple(frames.shape[: -2 if affine else -1])
        batch = tuple(space.data.shape[:-2])
        if slots[:-1] != batch:
            raise ValueError(f"frames must start with the images' batch shape {batch}, got {tuple(frames.shape)}")
        if frames.device != space.data.device:
            raise ValueError(f"frames must be on the images' device, {space.data.device}, got {frames.device}")
        frames = frames.to(space.data.dtype)
        usable = is_usable(frames.detach())
        if valid is not None:
            usable = usable & check_valid("valid", valid, slots)
        return cls(fill_unused(frames, usable, 0.0), usable.to(frames.dtype), usable, space)


class Features(NamedTuple):
    """Keypoints with their descriptors, strongest first. Unused slots are zero.

    Attributes:
        frames: ``(B,K,4)`` as x, y, sigma, angle.
        scores: ``(B,K)``.
        valid: ``(B,K)``, false in unused slots.
        descriptors: ``(B,K,D)``.
    """

    frames: Tensor
    scores: Tensor
    valid: Tensor
    descriptors: Tensor

    def unbind(self) -> list["Features"]:
        """The features of each image, without the batch axis and without unused slots."""
        images = [self] if self.valid.ndim == 1 else [Features(*fields) for fields in zip(*self)]
        return [Features(*(field[image.valid] for field in image)) for image in images]


class Matches(NamedTuple):
    """For each feature of the first set, its partner in the second.

    Attributes:
        indices: ``(B,K)``, the partner's slot, or -1.
        distances: ``(B,K)``, the Euclidean distance between the two descriptors, or 0.
        valid: ``(B,K)``, true where there is a partner.
    """

    indices: Tensor
    distances: Tensor
    valid: Tensor


def check_space(space: Any) -> None:
    if not isinstance(space, ScaleSpace):
        raise TypeError(f"space must be a ScaleSpace, got {type(space).__name__}; put a GaussianPyramid in front")


def check_valid(name: str, valid: Any, shape: tuple[int, ...]) -> Tensor:
    if checks.tensor(name, valid).dtype != torch.bool or tuple(valid.shape) != shape:
        raise ValueError(f"{name} must be a bool tensor of shape {shape}, got {valid.dtype} {tuple(valid.shape)}")
    return valid


def one_image(name: str, features: Any) -> Features:
    """The used slots of a single image or a batch of one, detached and on the CPU."""
    if not isinstance(features, Features):
        raise TypeError(f"{name} must be Features, got {type(features).__name__}")
    if features.valid.ndim > 1 and len(features.valid) != 1:
        raise ValueError(
            f"{name} must belong to one image, got a batch of {len(features.valid)}; take each of {name}.unbind()"
        )
    return Features(*(field.detach().cpu() for field in features.unbind()[0]))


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
for _type in (Keypoints, Features, Matches):
    # A stored file names the public path, so that it outlives any move of this one.
    _type.__module__ = "torchdesc"
    pytree._register_namedtuple(_type, serialized_type_name=f"torchdesc.{_type.__name__}")
torch.serialization.add_safe_globals([Features, Matches])

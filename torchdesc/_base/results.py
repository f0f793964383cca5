"""Keypoints, features and matches."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._base import tensors
from torchdesc._base.frames import check_frames, fill_unused, is_usable
from torchdesc._base.moving import Move
from torchdesc._base.scale_space import ScaleSpace, check_grey, check_space
from torchdesc._base.torch_internals import register_named_tuple


# A named tuple takes no base class, so the three results share these methods by assignment.
def _to(self: Any, *args: Any, **options: Any) -> Any:
    """On another device or of another type, which changes only the float fields.

    Args:
        args: a device, a float type or both, as for ``Tensor.to``.
        options: that method's keywords, such as ``non_blocking``.
    """
    move = Move.parse(*args, **options)

    def moved(field: Any) -> Any:
        if isinstance(field, ScaleSpace):
            return field.to(*args, **options)
        return None if field is None else move.apply(field)

    return type(self)(*[moved(field) for field in self])


def _cpu(self: Any) -> Any:
    """On the CPU."""
    return self.to("cpu")


def _detach(self: Any) -> Any:
    """Without the gradients' history."""
    return type(self)(*[None if field is None else field.detach() for field in self])


class Keypoints(NamedTuple):
    """Frames with the scale space that they lie in. Unused slots are zero.

    Attributes:
        frames: ``(B,K,4)`` as x, y, sigma, angle; or affine ``(B,K,2,3)``. At least float32.
        scores: ``(B,K)``, the absolute difference of Gaussians at the peak; one for custom frames.
        valid: ``(B,K)``, false in unused slots.
        space: the scale space.
        levels: ``(B,K)``, where the detector found each frame, as ``octave index * (S+3) + level index``;
            None for custom frames. A frame that was scaled out of its level's range is read from the nearest.
    """

    frames: Tensor
    scores: Tensor
    valid: Tensor
    space: ScaleSpace
    levels: Tensor | None = None

    to, cpu, detach = _to, _cpu, _detach  # type: ignore[misc]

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
        slots = _slots(space, frames)
        frames = frames.to(space.data.dtype)
        usable = is_usable(frames.detach())
        if valid is not None:
            usable = usable & tensors.validity("valid", valid, slots)
        return cls(fill_unused(frames, usable, 0.0), usable.to(frames.dtype), usable, space)


def _slots(space: ScaleSpace, frames: Tensor) -> tuple[int, ...]:
    """The shape ``(B,K)`` of frames that belong to this scale space."""
    check_space(space)
    affine = check_frames("frames", frames)
    slots, batch = tuple(frames.shape[: -2 if affine else -1]), tuple(space.data.shape[:-2])
    if slots[:-1] != batch:
        raise ValueError(
            f"frames must start with the images' batch shape {batch}, got {tuple(frames.shape)}; to split a batch, "
            "split the images before the GaussianPyramid"
        )
    if frames.device != space.data.device:
        raise ValueError(f"frames must be on the images' device, {space.data.device}, got {frames.device}")
    return slots


def check_keypoints(keypoints: Any, *, grey: bool = False) -> None:
    """Users may have edited or split any field."""
    if not isinstance(keypoints, Keypoints):
        raise TypeError(
            f"keypoints must be Keypoints, got {type(keypoints).__name__}; "
            "put a DoGDetector in front or use Keypoints.from_frames"
        )
    slots, levels = _slots(keypoints.space, keypoints.frames), keypoints.levels
    tensors.validity("keypoints.valid", keypoints.valid, slots)
    if grey:  # These stages return keypoints, and so carry the scores along.
        check_grey(keypoints.space)
        if tuple(tensors.tensor("keypoints.scores", keypoints.scores).shape) != slots:
            raise ValueError(f"keypoints.scores must have shape {slots}, got {tuple(keypoints.scores.shape)}")
    if levels is not None:
        whole = not tensors.tensor("keypoints.levels", levels).is_floating_point() and levels.dtype != torch.bool
        if not whole or tuple(levels.shape) != slots:
            raise ValueError(
                f"keypoints.levels must be None or integers of shape {slots}, got {levels.dtype} {tuple(levels.shape)}"
            )
    for name, field in (("valid", keypoints.valid), ("levels", levels)):
        if field is not None and field.device != keypoints.frames.device:
            raise ValueError(
                f"keypoints.{name} must be on the frames' device, {keypoints.frames.device}, got {field.device}"
            )


class Features(NamedTuple):
    """Keypoints with their descriptors, strongest first. Unused slots are zero.

    Attributes:
        frames: ``(B,K,4)`` as x, y, sigma, angle; or affine ``(B,K,2,3)``.
        scores: ``(B,K)``.
        valid: ``(B,K)``, false in unused slots.
        descriptors: ``(B,K,D)``.
    """

    frames: Tensor
    scores: Tensor
    valid: Tensor
    descriptors: Tensor

    to, cpu, detach = _to, _cpu, _detach  # type: ignore[misc]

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

    to, cpu, detach = _to, _cpu, _detach  # type: ignore[misc]


def one_image(name: str, features: Any) -> Features:
    """The used slots of a single image or a batch of one, detached and on the CPU."""
    if not isinstance(features, Features):
        raise TypeError(f"{name} must be Features, got {type(features).__name__}")
    if features.valid.ndim > 1 and len(features.valid) != 1:
        raise ValueError(
            f"{name} must belong to one image, got a batch of {len(features.valid)}; take each of {name}.unbind()"
        )
    return Features(*(field.detach().cpu() for field in features.unbind()[0]))


for _type in (Keypoints, Features, Matches):
    # A stored file names the public path, so that it outlives any move of this one.
    _type.__module__ = "torchdesc"
    register_named_tuple(_type)
torch.serialization.add_safe_globals([Features, Matches])

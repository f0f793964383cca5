"""Keypoints, features and matches."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._compat.modes import is_unobserved
from torchdesc._compat.torch_internals import is_transformed, register_named_tuple
from torchdesc._types import checks, tensors
from torchdesc._types.frames import centres_of, check_frames, fill_unused, is_usable, pad_slots, take_slots, zero_unused
from torchdesc._types.moving import Move
from torchdesc._types.scale_space import ScaleSpace, check_grey, check_space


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


def _cuda(self: Any, device: torch.device | str | int | None = None, non_blocking: bool = False) -> Any:
    """On a GPU.

    Args:
        device: which one. Default: ``None``, for the current one.
        non_blocking: as for ``Tensor.cuda``. Default: ``False``.
    """
    return type(self)(*[None if field is None else field.cuda(device, non_blocking) for field in self])


def _detach(self: Any) -> Any:
    """Without the gradients' history."""
    return type(self)(*[None if field is None else field.detach() for field in self])


def _for_each_point(name: str, value: Any, points: Tensor, positive: bool) -> Tensor:
    slots = tuple(points.shape[:-1])
    if not isinstance(value, Tensor):
        return points.new_full(slots, checks.number(name, value, 0.0 if positive else -math.inf, positive=positive))
    if tuple(value.shape) not in ((), slots) or (value.ndim and value.device != points.device):
        raise ValueError(
            f"{name} must be a number, or a tensor of shape {slots} on {points.device}, "
            f"got {tuple(value.shape)} on {value.device}"
        )
    return value.to(points).expand(slots)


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

    to, cpu, cuda, detach = _to, _cpu, _cuda, _detach  # type: ignore[misc]

    @property
    def points(self) -> Tensor:
        """``(B,K,2)``: x and y in pixels, for either kind of frame."""
        return centres_of(self.frames)

    @classmethod
    def from_points(
        cls,
        space: ScaleSpace,
        points: Tensor,
        sigma: float | Tensor,
        angle: float | Tensor = 0.0,
        valid: Tensor | None = None,
    ) -> "Keypoints":
        """Your own points, such as corners or landmarks, as keypoints with frames ``(B,K,4)``.

        Args:
            space: the scale space of the images that the points lie in.
            points: ``(B,K,2)``, x and y in pixels; or torchvision's ``tv_tensors.KeyPoints`` for images of this size.
                If the space is that of one image, ``(K,2)`` will do.
            sigma: the scale in pixels, as one number or ``(B,K)``. SIFT describes a square of twelve sigmas.
            angle: the orientation in radians, as one number or ``(B,K)``. Default: ``0.0``.
            valid: ``(B,K)`` bools that mark the points to use. Default: ``None``, for all.

        >>> import torch, torchdesc as td
        >>> space = td.GaussianPyramid()(torch.rand(1, 1, 64, 64))
        >>> td.Keypoints.from_points(space, torch.tensor([[[30, 20]]]), sigma=2).frames
        tensor([[[30., 20.,  2.,  0.]]])
        """
        check_space(space)
        size, batch = (space.height, space.width), tuple(space.data.shape[:-2])
        if tuple(canvas := getattr(tensors.tensor("points", points), "canvas_size", size)) != size:
            raise ValueError(f"points must have the images' size {size} as their canvas_size, got {tuple(canvas)}")
        if points.ndim == 2 and batch == (1,):
            fields = [
                field[None] if isinstance(field, Tensor) and field.ndim == 1 else field
                for field in (sigma, angle, valid)
            ]
            return cls.from_points(space, points[None], *fields)  # type: ignore[arg-type]
        if points.ndim < 2 or points.shape[-1] != 2 or tuple(points.shape[:-2]) != batch:
            raise ValueError(f"points must have shape {(*batch, 'K', 2)} for these images, got {tuple(points.shape)}")
        # Unlike to(), unbind and stack give a plain tensor for one of torchvision's.
        points = torch.stack(points.unbind(-1), -1).to(space.data.dtype)
        sigmas = _for_each_point("sigma", sigma, points, positive=True)
        angles = _for_each_point("angle", angle, points, positive=False)
        return cls.from_frames(space, torch.cat([points, torch.stack([sigmas, angles], -1)], -1), valid)

    @classmethod
    def from_frames(cls, space: ScaleSpace, frames: Tensor, valid: Tensor | None = None) -> "Keypoints":
        """Your own frames as keypoints. Frames that are not finite or have no area become unused slots.

        Args:
            space: the scale space of the images that the frames lie in.
            frames: ``(B,K,4)`` as x, y and sigma in pixels and an angle in radians; or affine ``(B,K,2,3)`` as
                ``[A | centre]``, where ``A = sigma * rotation`` gives the same frame.
            valid: ``(B,K)`` bools that mark the frames to use. Default: ``None``, for all.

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
            usable = usable & tensors.validity("valid", valid, slots, frames.device, "frames'")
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
    tensors.on_device("frames", frames, space.data.device, "images'")
    return slots


def check_keypoints(keypoints: Any, *, grey: bool = False) -> None:
    """Users may have edited or split any field."""
    if not isinstance(keypoints, Keypoints):
        raise TypeError(
            f"keypoints must be Keypoints, got {type(keypoints).__name__}; "
            "put a DoGDetector in front or use Keypoints.from_frames"
        )
    slots, levels = _slots(keypoints.space, keypoints.frames), keypoints.levels
    tensors.validity("keypoints.valid", keypoints.valid, slots, keypoints.frames.device, "frames'")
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
        tensors.on_device("keypoints.levels", levels, keypoints.frames.device, "frames'")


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

    to, cpu, cuda, detach = _to, _cpu, _cuda, _detach  # type: ignore[misc]

    @property
    def points(self) -> Tensor:
        """``(B,K,2)``: x and y in pixels, for either kind of frame."""
        return centres_of(self.frames)

    @staticmethod
    def stack(features: Sequence["Features"]) -> "Features":
        """The inverse of :meth:`unbind`: a batch ``(B,K,...)``, in which shorter images are padded with unused slots.

        Args:
            features: those of single images, ``(K,...)``, with one kind of frame and one length of descriptor.
        """
        if isinstance(features, (Features, Tensor)) or not isinstance(features, Sequence) or not features:
            raise TypeError(
                f"features must be a list of at least one Features, got {type(features).__name__} {features!r:.40}"
            )
        for index, own in enumerate(features):
            if not isinstance(own, Features) or own.valid.ndim != 1:
                is_batch = isinstance(own, Features)
                got = f"a batch {tuple(own.valid.shape)}; unbind() it first" if is_batch else type(own).__name__
                raise TypeError(f"features[{index}] must be the Features of a single image, got {got}")
            if _kind_of(own) != _kind_of(features[0]):
                raise ValueError(
                    f"features[{index}] must have {_kind_of(features[0])} like the first, got {_kind_of(own)}"
                )
        slots = max([own.valid.shape[0] for own in features])
        return Features(*[torch.cat([pad_slots(value[None], slots) for value in field]) for field in zip(*features)])

    def unbind(self) -> list["Features"]:
        """The features of each image, without the batch axis and without unused slots."""
        images = [self] if self.valid.ndim == 1 else [Features(*fields) for fields in zip(*self)]
        return [Features(*(field[image.valid] for field in image)) for image in images]


def _kind_of(features: Features) -> str:
    """What the features of one batch must share. Joining bytes with floats would mix their units."""
    frames, descriptors = features.frames, features.descriptors
    unit = "float" if descriptors.is_floating_point() else descriptors.dtype
    return f"frames {tuple(frames.shape[1:])} and {unit} descriptors {tuple(descriptors.shape[1:])} on {frames.device}"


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

    to, cpu, cuda, detach = _to, _cpu, _cuda, _detach  # type: ignore[misc]

    def points(self, first: Features | Keypoints, second: Features | Keypoints) -> tuple[Tensor, Tensor]:
        """Two tensors ``(B,K,2)``: each match's x and y in either image, and zero where there is no match.

        Index both with ``valid`` to get the pairs alone.

        Args:
            first: the features that were matched.
            second: the features among which their partners were found.
        """
        batch, slots = tuple(self.valid.shape[:-1]), self.valid.shape[-1]
        ours, theirs = _points_of("first", first, self.valid), _points_of("second", second, self.valid)
        if ours.shape[1] != slots:
            raise ValueError(
                f"first must have the {slots} slots of these matches, got {ours.shape[1]}; is the order right?"
            )
        indices = self.indices.reshape(math.prod(batch), slots)
        is_beyond = indices >= theirs.shape[1]
        if indices.is_cpu and is_unobserved([indices]) and not is_transformed() and is_beyond.any():
            raise ValueError(
                f"second must be the features that were matched, with at least {int(indices.max()) + 1} slots, "
                f"got {theirs.shape[1]}"
            )
        theirs = pad_slots(theirs, 1) if theirs.shape[1] == 0 else theirs
        partners = take_slots(theirs, indices.clamp(0, theirs.shape[1] - 1))
        # Where looking would mean waiting for a device, NaN shows the fault.
        ends = ours, partners.masked_fill(is_beyond[..., None], torch.nan)
        here, there = [zero_unused(end.reshape(*batch, slots, 2), self.valid) for end in ends]
        return here, there


def _points_of(name: str, features: Any, matched: Tensor) -> Tensor:
    """``(B,K,2)``. A single set stands for each image of the batch of ``matched``."""
    if not isinstance(features, (Features, Keypoints)):
        raise TypeError(f"{name} must be Features or Keypoints, got {type(features).__name__}")
    batch = tuple(matched.shape[:-1])
    points = centres_of(tensors.on_device(name, features.frames, matched.device, "matches'"))
    if tuple(points.shape[:-2]) not in (batch, (), (1,)):
        raise ValueError(f"{name} must have the matches' batch shape {batch}, got {tuple(points.shape[:-2])}")
    return points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:]).expand(math.prod(batch), -1, -1)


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
    register_named_tuple(_type)

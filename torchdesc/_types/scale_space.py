"""The scale space that flows from the pyramid to the detector and the descriptors."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.torch_internals import register_container
from torchdesc._types.layout import Layout
from torchdesc._types.moving import Move
from torchdesc._types.tensors import channels_last_hint


# Not frozen, because Lightning walks through a dataclass by assigning to a copy of it.
@dataclass(eq=False)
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
        return self.layout.split(self.data)

    @property
    def dog(self) -> list[Tensor]:
        """For each octave the differences of its levels, ``(B,C,S+2,h,w)``, computed when asked for."""
        return [octave[..., 1:, :, :] - octave[..., :-1, :, :] for octave in self.octaves]

    @property
    def sigmas(self) -> Tensor:
        """``(num_octaves, S+3)``: the blur of each level, in pixels of the input image."""
        return self.data.new_tensor(self.layout.blurs(1.0)).view(self.num_octaves, -1)

    def to(self, *args: Any, **options: Any) -> "ScaleSpace":
        """On another device or for another float type. ``data`` stays at least float32.

        Args:
            args: a device, a float type or both, as for ``Tensor.to``.
            options: that method's keywords, such as ``non_blocking``.
        """
        move = Move.parse(*args, **options)
        inner = None if move.dtype is None else torch.promote_types(move.dtype, torch.float32)
        return replace(self, data=move._replace(dtype=inner).apply(self.data), dtype=move.dtype or self.dtype)

    def cpu(self) -> "ScaleSpace":
        """On the CPU."""
        return self.to("cpu")

    def cuda(self, device: torch.device | str | int | None = None, non_blocking: bool = False) -> "ScaleSpace":
        """On a GPU.

        Args:
            device: which one. Default: ``None``, for the current one.
            non_blocking: as for ``Tensor.cuda``. Default: ``False``.
        """
        return replace(self, data=self.data.cuda(device, non_blocking))

    def float(self) -> "ScaleSpace":
        """For float32 images and descriptors. Accelerate calls this on any result whose ``dtype`` is a half type."""
        return self.to(torch.float32)

    def detach(self) -> "ScaleSpace":
        """Without its gradient's history."""
        return replace(self, data=self.data.detach())

    @property
    def layout(self) -> Layout:
        """For the package's own stages: where the levels lie. This is not part of the public interface."""
        sizes = self.height, self.width, self.first_octave, self.num_octaves, self.levels_per_octave
        return Layout(*sizes, self.base_sigma)


def check_space(space: Any) -> None:
    if not isinstance(space, ScaleSpace):
        raise TypeError(f"space must be a ScaleSpace, got {type(space).__name__}; put a GaussianPyramid in front")
    data, length = space.data, space.layout.length()
    if data.ndim not in (2, 3) or data.shape[-1] != length or data.dtype not in (torch.float32, torch.float64):
        raise ValueError(
            f"space.data must be float32 or float64 of shape (B, C, {length}) or (C, {length}), as GaussianPyramid "
            f"made it, got {data.dtype} {tuple(data.shape)}"
        )


def check_grey(space: ScaleSpace) -> None:
    if space.data.shape[-2] != 1:
        raise ValueError(
            f"space must come from images of one channel, got {space.data.shape[-2]}; convert them to grey or use "
            f"LocalFeatures, which does{channels_last_hint(space.width)}"
        )


def _settings(space: ScaleSpace) -> list[Any]:
    # Plain values, so that torch.export can write them as JSON.
    sizes = [space.height, space.width, space.first_octave, space.num_octaves, space.levels_per_octave]
    return [*sizes, space.base_sigma, str(space.dtype).removeprefix("torch.")]


def _rebuild(leaves: Any, settings: list[Any]) -> ScaleSpace:
    fields: list[Any] = [*leaves, *settings[:-1], getattr(torch, settings[-1])]
    return ScaleSpace(*fields)


register_container(ScaleSpace, "data", _settings, _rebuild)

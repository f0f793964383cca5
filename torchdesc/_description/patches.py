"""Patches cut from the scale space."""

from typing import Any

import torch
from torch import Tensor

from torchdesc._description.support import KnowsItsSupport
from torchdesc._primitives.scale_space.sampling import cut_patches
from torchdesc._primitives.shared.slots import close_slots, open_slots
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.frames import longest_axis, mean_scale, to_affine
from torchdesc._types.results import Keypoints, check_keypoints
from torchdesc._types.scale_space import ScaleSpace

# The least blur, in sample spacings, at which a patch does not alias.
_BLUR_PER_SPACING = 0.7
MAX_RADIUS = 1e4


class PatchDescriptor(KnowsItsSupport):
    """Marks a module that describes patches. :class:`LocalFeatures` cuts them for it, with this side."""

    @property
    def patch_side(self) -> int:
        return 41


def check_patches(patches: Any, patch_size: int | None = None) -> int:
    """The side of square patches ``(...,C,P,P)``, which must be ``patch_size`` if that is given."""
    if isinstance(patches, ScaleSpace):
        raise TypeError("patches must be a tensor, got a ScaleSpace; put a DoGDetector in front")
    if isinstance(patches, Keypoints):
        raise TypeError("patches must be a tensor, got Keypoints; put a PatchExtractor in front")
    tensors.images("patches", patches, any_leading=True)
    height, width = tensors.image_size(patches)
    if height != width:
        raise ValueError(
            f"patches must be square, (..., C, P, P), got {tuple(patches.shape)}{tensors.channels_last_hint(width)}"
        )
    if patch_size is not None and width != patch_size:
        raise ValueError(f"patches must be {patch_size}×{patch_size}, got {width}×{width}; pass patch_size={width}")
    return width


@documented()
class PatchExtractor(Configured):
    """:class:`Keypoints` to patches ``(B,K,C,size,size)``, upright in each frame.

    Samples are bilinear and repeat the edge pixel beyond the image. They are differentiable in the image and
    in the frames.

    Args:
        size: the patch's side, in pixels.
        radius: half the patch's side, in sigmas of the frame.
        smoothing: the blur of the level that is sampled, in sigmas of the frame. It is raised where the patch would
            alias.

    >>> import torch, torchdesc as td
    >>> chain = torch.nn.Sequential(td.GaussianPyramid(), td.DoGDetector(20), td.PatchExtractor(32))
    >>> chain(torch.rand(2, 1, 64, 64)).shape
    torch.Size([2, 20, 1, 32, 32])
    """

    def __init__(self, size: int = 41, radius: float = 6.0, *, smoothing: float = 1.0) -> None:
        super().__init__()
        self.size = checks.integer("size", size, 1, 4096)
        self.radius = checks.number("radius", radius, high=MAX_RADIUS, positive=True)
        self.smoothing = checks.number("smoothing", smoothing)

    def forward(self, keypoints: Keypoints) -> Tensor:
        check_keypoints(keypoints)
        space = keypoints.space
        tensors.elements("the patches", keypoints.valid.numel() * space.data.shape[-2] * self.size**2)
        slots = open_slots(keypoints)
        affine = to_affine(slots.frames)
        spacing, fixed = 2 * self.radius / self.size, affine.detach()
        blur = torch.maximum(self.smoothing * mean_scale(fixed), _BLUR_PER_SPACING * spacing * longest_axis(fixed))
        patches = cut_patches(slots.data, slots.layout, affine, slots.valid, blur, self.size, spacing)
        return close_slots(patches.to(space.dtype), keypoints)

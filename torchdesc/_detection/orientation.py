"""The dominant directions of the gradient around keypoints."""

import torch
from torch import Tensor

from torchdesc._primitives.keypoints.arrangement import assign_slots, with_angles
from torchdesc._primitives.keypoints.dominant_angles import MAX_ORIENTATIONS, Orientations, dominant_angles
from torchdesc._primitives.keypoints.orientation_histograms import orientation_histograms, window_extent
from torchdesc._primitives.scale_space.sampling import cut_patches
from torchdesc._primitives.shared.given_frames import largest_sigma, levels_for
from torchdesc._primitives.shared.slots import Slots, close_slots, open_slots
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks
from torchdesc._types.frames import mean_scale, zero_unused
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.results import Keypoints, check_keypoints

# An affine frame is made round on a patch, where its sigma has this many pixels.
_PATCH_SIGMA = 2.0
_PATCH_EXTENT = window_extent(_PATCH_SIGMA, any_size=False)
_PATCH_SIDE = 2 * int(_PATCH_EXTENT.radius) + 3


def affine_orientations(data: Tensor, layout: Layout, affine: Tensor, valid: Tensor, count: int) -> Orientations:
    """Angles in the coordinates of the frames ``(B,K,2,3)``."""
    patches = cut_patches(data, layout, affine, valid, mean_scale(affine.detach()), _PATCH_SIDE, 1 / _PATCH_SIGMA)
    levels = torch.where(valid, 0, UNUSED).reshape(-1, 1)
    histograms = orientation_histograms(
        patches.reshape(-1, 1, _PATCH_SIDE**2),
        levels,
        centres=data.new_full((*levels.shape, 2), _PATCH_SIDE // 2),
        sigmas=data.new_full(levels.shape, _PATCH_SIGMA),
        layout=Layout.of_image(_PATCH_SIDE, _PATCH_SIDE),
        extent=_PATCH_EXTENT,
    )
    return dominant_angles(histograms.reshape(*valid.shape, histograms.shape[-1]), count)


@documented()
class OrientationEstimator(Configured):
    """VLFeat's orientations for any :class:`Keypoints` ``(B,K,...)`` in a grey image. It returns :class:`Keypoints`
    whose descriptors turn with the image.

    A similarity frame gets a new angle, and an affine one is turned within its ellipse. A frame without a dominant
    direction, as on a flat region, stays as it is. The angles are differentiable in the image and in the frames.

    Args:
        max_orientations: most frames for one keypoint, from 1 to 4. With one, each keeps its slot. With more,
            there are that many times the slots: each keypoint's frames follow each other, and unused slots come last.

    >>> import torch, torchdesc as td
    >>> space = td.GaussianPyramid()((torch.arange(64.0)[:, None] + 0.2 * torch.arange(64.0))[None, None])
    >>> corners = td.Keypoints.from_frames(space, torch.tensor([[[30.0, 20.0, 2.0, 0.0]]]))
    >>> td.OrientationEstimator()(corners).frames[..., 3].rad2deg().round(decimals=-1)
    tensor([[80.]])
    """

    def __init__(self, max_orientations: int = 1) -> None:
        super().__init__()
        self.max_orientations = checks.integer("max_orientations", max_orientations, 1, MAX_ORIENTATIONS)

    def forward(self, keypoints: Keypoints) -> Keypoints:
        check_keypoints(keypoints, grey=True)
        slots, count = open_slots(keypoints), self.max_orientations
        if keypoints.frames.shape[-1] == 3:
            regions, own = slots.frames, torch.zeros_like(slots.frames[..., 0, 0])
            found = affine_orientations(slots.data, slots.layout, regions, slots.valid, count)
        else:
            regions, own = slots.frames[..., :3], slots.frames[..., 3]
            found = self._round_orientations(slots)
        is_first = torch.arange(count, device=own.device) == 0
        angles = torch.where(found.exists, found.angles, own[..., None])
        found = Orientations(angles, found.exists | (is_first & slots.valid[..., None]))
        if count == 1:
            return slots.with_frames(keypoints, with_angles(regions, found.angles[..., 0]))
        frames, valid, source = assign_slots(regions, found.angles, found.exists, count * own.shape[1])

        def for_each_frame(values: Tensor) -> Tensor:
            values = values if keypoints.valid.ndim == 2 else values[None]
            return close_slots(zero_unused(values.gather(1, source), valid), keypoints, count)

        levels = None if keypoints.levels is None else for_each_frame(keypoints.levels)
        frames, used = close_slots(frames, keypoints, count), close_slots(valid, keypoints, count)
        return Keypoints(frames, for_each_frame(keypoints.scores), used, keypoints.space, levels)

    def _round_orientations(self, slots: Slots) -> Orientations:
        levels = levels_for(slots.frames[..., 2].detach(), slots.valid, slots.levels, slots.layout)
        circles = slots.frames[..., :3] / slots.layout.pixel_sizes(levels, slots.data)[..., None]
        extent = window_extent(largest_sigma(slots.layout, slots.levels is not None), any_size=True)
        histograms = orientation_histograms(slots.data, levels, circles[..., :2], circles[..., 2], slots.layout, extent)
        return dominant_angles(histograms, self.max_orientations)

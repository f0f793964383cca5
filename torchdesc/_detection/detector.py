"""Lowe's difference-of-Gaussians detector."""

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.frames import pad_slots
from torchdesc._base.module import Configured
from torchdesc._base.numerics import stable_argsort
from torchdesc._base.results import Keypoints
from torchdesc._base.scale_space import ScaleSpace, check_space
from torchdesc._detection.orientation import MAX_ORIENTATIONS, dominant_angles
from torchdesc._primitives.dispatch import slots_in_use
from torchdesc._primitives.orientation_histograms import orientation_histograms
from torchdesc._primitives.peaks import ALL, find_peaks, gather_cubes
from torchdesc._primitives.quadratic import fit_peak


class DoGDetector(Configured):
    """VLFeat's SIFT detector: a :class:`ScaleSpace` of one channel to :class:`Keypoints`, strongest first.

    Frames and scores are differentiable in the image; only the choice of keypoints is discrete.

    Args:
        max_keypoints: the number of slots, ``K``. None returns all, padded to the batch's largest count.
        peak_threshold: least absolute difference of Gaussians at a peak.
        edge_threshold: largest ratio of a peak's two curvatures.
        max_orientations: most frames for one peak, from 1 to 4.
        upright: give each peak one frame, of angle 0.

    >>> import torch, torchdesc as td
    >>> keypoints = td.DoGDetector(max_keypoints=100)(td.GaussianPyramid()(torch.rand(2, 1, 64, 64)))
    >>> keypoints.frames.shape
    torch.Size([2, 100, 4])
    """

    def __init__(
        self,
        max_keypoints: int | None = 2048,
        peak_threshold: float = 0.0,
        edge_threshold: float = 10.0,
        max_orientations: int = 4,
        upright: bool = False,
    ) -> None:
        super().__init__()
        if max_keypoints is not None:
            max_keypoints = checks.integer("max_keypoints", max_keypoints, 1, checks.MAX_KEYPOINTS)
        self.max_keypoints = max_keypoints
        self.peak_threshold = checks.number("peak_threshold", peak_threshold)
        self.edge_threshold = checks.number("edge_threshold", edge_threshold, low=1)
        self.max_orientations = checks.integer("max_orientations", max_orientations, 1, MAX_ORIENTATIONS)
        self.upright = checks.flag("upright", upright)

    def forward(self, space: ScaleSpace, mask: Tensor | None = None) -> Keypoints:
        """Detect where ``mask``, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``, is not zero; without one, everywhere."""
        check_space(space)
        *batch, channels, _ = space.data.shape
        if channels != 1:
            raise ValueError(
                f"space must come from images of one channel, got {channels}; convert them to grey or use "
                f"LocalFeatures, which does{tensors.channels_last_hint(space.width)}"
            )
        # Autograd adds large gradients in place only if they do not come through views.
        data = space.data if batch else space.data[None]
        tensors.elements("the keypoints of this batch", data.shape[0] * (self.max_keypoints or 0) * 8)
        if mask is not None:
            mask = tensors.mask("mask", mask, (*batch, 1, space.height, space.width), data.device) != 0
            mask = mask.reshape(-1, space.height, space.width)

        settings = (space._sizes, space._depth, self.peak_threshold, self.edge_threshold, self.max_keypoints or ALL)
        peaks = find_peaks(data.detach()[:, 0], mask, space.first_octave, *settings)
        frames, scores, valid, levels = self._frames(space, data, peaks[:, : slots_in_use(peaks[..., 0] > 0)])

        count = self.max_keypoints or (int(valid.sum(1).max()) if len(valid) else 0)
        order = stable_argsort(torch.where(valid, scores.detach(), -1), descending=True)[:, :count]
        valid = valid.gather(1, order)
        frames = torch.where(valid[..., None], frames.gather(1, order[..., None].expand(-1, -1, 4)), 0)
        return Keypoints(
            pad_slots(frames, count).reshape(*batch, count, 4),
            pad_slots(torch.where(valid, scores.gather(1, order), 0), count).reshape(*batch, count),
            pad_slots(valid, count).reshape(*batch, count),
            space,
            pad_slots(levels.gather(1, order) * valid, count).reshape(*batch, count),
        )

    def _frames(self, space: ScaleSpace, data: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Frames, scores, validity and levels, with a slot for each orientation of each peak."""
        levels, row, column = peaks.unbind(-1)
        found = levels > 0
        planes, pixel = space._locate(levels)
        dx, dy, ds, value, _, _ = fit_peak(torch.where(found, gather_cubes(data.squeeze(1), planes, row, column), 0))
        sigma = space.base_sigma * torch.exp2((levels % space._depth + ds) / space.levels_per_octave)
        circles = torch.stack([column + dx, row + dy, sigma], dim=-1)

        if self.upright:
            angles, valid = torch.zeros_like(sigma)[..., None], found[..., None]
        else:
            histograms = orientation_histograms(data, planes * found[..., None], circles, space._largest_sigma)
            angles, valid = dominant_angles(histograms, self.max_orientations)
        circles = (circles * pixel[..., None])[:, :, None].expand(*angles.shape, 3)
        return (
            torch.cat([circles, angles[..., None]], dim=-1).flatten(1, 2),
            value.abs()[..., None].expand_as(angles).flatten(1),
            valid.flatten(1),
            levels[..., None].expand_as(angles).flatten(1),
        )

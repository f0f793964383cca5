"""Lowe's difference-of-Gaussians detector."""

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.frames import pad_slots, zero_unused
from torchdesc._base.layout import UNUSED
from torchdesc._base.module import Configured
from torchdesc._base.numerics import stable_argsort
from torchdesc._base.results import Keypoints
from torchdesc._base.scale_space import ScaleSpace, check_space
from torchdesc._primitives.choice import slots_in_use
from torchdesc._primitives.dominant_angles import MAX_ORIENTATIONS, dominant_angles
from torchdesc._primitives.orientation_histograms import orientation_histograms
from torchdesc._primitives.peak_fits import Peaks, fit_peaks
from torchdesc._primitives.peaks import ALL, Search, find_peaks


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
        if self.max_keypoints is None and torch.jit.is_tracing():
            raise ValueError("max_keypoints must be a number under torch.jit.trace, got None: the count would be fixed")
        # Autograd adds large gradients in place only if they do not come through views.
        data = space.data if batch else space.data[None]
        tensors.elements("the keypoints of this batch", data.shape[0] * (self.max_keypoints or 0) * 8)
        if mask is not None:
            mask = tensors.mask("mask", mask, (*batch, 1, space.height, space.width), data.device) != 0
            mask = mask.reshape(-1, space.height, space.width)

        layout, search = space.layout, Search(self.peak_threshold, self.edge_threshold, self.max_keypoints or ALL)
        peaks = find_peaks(data.detach()[:, 0], mask, layout, search)
        used = slots_in_use(peaks.levels != UNUSED)
        peaks = Peaks(peaks.levels[:, :used], peaks.rows[:, :used], peaks.columns[:, :used])
        fits = fit_peaks(data, peaks, layout)
        if self.upright:
            angles, exists = torch.zeros_like(fits.sigmas)[..., None], (peaks.levels != UNUSED)[..., None]
        else:
            histograms = orientation_histograms(data, peaks.levels, fits.centres, fits.sigmas, layout)
            angles, exists = dominant_angles(histograms, self.max_orientations)

        # Each orientation of each peak competes for a slot.
        count = self.max_keypoints or (int(exists.sum((1, 2)).max()) if len(exists) else 0)
        order = stable_argsort(torch.where(exists, fits.scores.detach()[..., None], -1).flatten(1), descending=True)
        order = order[:, :count]
        peak, valid = order // angles.shape[-1], exists.flatten(1).gather(1, order)
        circles = (
            torch.cat([fits.centres, fits.sigmas[..., None]], -1) * layout.pixel_sizes(peaks.levels, data)[..., None]
        )
        circles = circles.gather(1, peak[..., None].expand(-1, -1, 3))
        frames = torch.cat([circles, angles.flatten(1).gather(1, order)[..., None]], -1)

        def slots(values: Tensor) -> Tensor:
            return pad_slots(values, count).reshape(*batch, count, *values.shape[2:])

        scores, levels = fits.scores.gather(1, peak), peaks.levels.gather(1, peak)
        return Keypoints(
            slots(zero_unused(frames, valid)), slots(scores * valid), slots(valid), space, slots(levels * valid)
        )

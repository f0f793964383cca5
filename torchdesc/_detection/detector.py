"""Lowe's difference-of-Gaussians detector."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.frames import pad_slots, to_affine
from torchdesc._base.layout import UNUSED, Layout
from torchdesc._base.module import Configured
from torchdesc._base.numerics import stable_argsort
from torchdesc._base.results import Keypoints
from torchdesc._base.scale_space import ScaleSpace, check_grey, check_space
from torchdesc._detection.affine_shape import adapt_shapes
from torchdesc._detection.orientation import affine_orientations, assign_slots
from torchdesc._detection.selection import spread_out, without_duplicates
from torchdesc._dispatch.choice import may_inspect, slots_in_use
from torchdesc._primitives.dominant_angles import MAX_ORIENTATIONS, Orientations, dominant_angles
from torchdesc._primitives.orientation_histograms import orientation_histograms, window_extent
from torchdesc._primitives.peak_fits import Fits, Peaks, fit_peaks
from torchdesc._primitives.peaks import ALL, PIXELS_PER_PEAK, Search, find_peaks, weigh_by_level
from torchdesc._slots import take_slots

# A window wider than VLFeat's matches steep views better.
_SHAPE_ITERATIONS, _SHAPE_WINDOW = 3, 6.0


class DoGDetector(Configured):
    """VLFeat's SIFT detector: a :class:`ScaleSpace` of one channel to :class:`Keypoints`, strongest first.

    Frames and scores are differentiable in the image; only the choice of keypoints is discrete.

    Args:
        max_keypoints: the number of slots, ``K``. None returns all, padded to the batch's largest count.
        peak_threshold: least absolute difference of Gaussians at a peak.
        edge_threshold: largest ratio of a peak's two curvatures.
        max_orientations: most frames for one peak, from 1 to 4.
        upright: give each peak one frame, of angle 0.
        scale_power: rank and score a peak by its height times the blur of its level to this power. Above zero
            that prefers coarse keypoints, and below zero fine ones.
        spread: share the slots evenly among the cells of a grid, as far as those have peaks.
        drop_duplicates: of peaks within a level and a pixel of each other, keep the strongest. VLFeat keeps all.
        affine: apply ``AffineShape(window=6)`` before the orientations; the frames are ``(B,K,2,3)``.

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
        *,
        scale_power: float = 0.0,
        spread: bool = False,
        drop_duplicates: bool = False,
        affine: bool = False,
    ) -> None:
        super().__init__()
        if max_keypoints is not None:
            max_keypoints = checks.integer("max_keypoints", max_keypoints, 1, checks.MAX_KEYPOINTS)
        self.max_keypoints = max_keypoints
        self.peak_threshold = checks.number("peak_threshold", peak_threshold)
        self.edge_threshold = checks.number("edge_threshold", edge_threshold, low=1)
        self.max_orientations = checks.integer("max_orientations", max_orientations, 1, MAX_ORIENTATIONS)
        self.upright = checks.flag("upright", upright)
        self.scale_power = checks.number("scale_power", scale_power, -2, 2)
        self.spread = checks.flag("spread", spread)
        self.drop_duplicates = checks.flag("drop_duplicates", drop_duplicates)
        self.affine = checks.flag("affine", affine)

    def forward(self, space: ScaleSpace, mask: Tensor | None = None) -> Keypoints:
        """Detect where ``mask``, ``(B,1,H,W)``, ``(B,H,W)`` or ``(H,W)``, is not zero; without one, everywhere."""
        check_space(space)
        check_grey(space)
        batch = space.data.shape[:-2]
        if self.max_keypoints is None and torch.jit.is_tracing():
            raise ValueError("max_keypoints must be a number under torch.jit.trace, got None: the count would be fixed")
        # Autograd adds large gradients in place only if they do not come through views.
        data = space.data if batch else space.data[None]
        tensors.elements("the keypoints of this batch", data.shape[0] * (self.max_keypoints or 0) * 8)
        if mask is not None:
            mask = tensors.mask("mask", mask, (*batch, 1, space.height, space.width), data.device) != 0
            mask = mask.reshape(-1, space.height, space.width)

        layout, peaks = space.layout, self._peaks(data.detach()[:, 0], mask, space.layout)
        fits = fit_peaks(data, peaks, layout)
        regions, found = self._orient(data, layout, peaks.levels, fits)
        count = self.max_keypoints or (int(found.exists.sum((1, 2)).max()) if len(data) else 0)
        frames, valid, peak = assign_slots(regions, found, count)
        scores = weigh_by_level(fits.scores, peaks.levels, layout, self.scale_power).gather(1, peak) * valid
        order = stable_argsort(scores.detach(), descending=True)

        def slots(values: Tensor) -> Tensor:
            return pad_slots(take_slots(values, order), count).reshape(*batch, count, *values.shape[2:])

        return Keypoints(slots(frames), slots(scores), slots(valid), space, slots(peaks.levels.gather(1, peak) * valid))

    def _peaks(self, data: Tensor, mask: Tensor | None, layout: Layout) -> Peaks:
        """In the order of their claim to a slot."""
        count = self.max_keypoints
        pool = ALL if count is None else 2 * count + 16 if self.drop_duplicates else count
        if self.spread and count is not None:
            # Spreading chooses among all peaks, because the strongest alone would leave faint regions empty.
            # Where the peaks cannot be counted first, the pool is as large as the most that an image can have.
            pool = ALL if may_inspect(data) else max(pool, layout.octaves[0].area // PIXELS_PER_PEAK)
        peaks = find_peaks(data, mask, layout, Search(self.peak_threshold, self.edge_threshold, pool, self.scale_power))
        used = slots_in_use(peaks.levels != UNUSED)
        peaks = Peaks(*[field[:, :used] for field in peaks])
        if self.drop_duplicates:
            peaks = without_duplicates(peaks, layout)
        if self.spread and count is not None:
            peaks = spread_out(peaks, layout, count, mask, data)
        return Peaks(*[field[:, :count] for field in peaks])

    def _orient(self, data: Tensor, layout: Layout, levels: Tensor, fits: Fits) -> tuple[Tensor, Orientations]:
        """Circles ``(B,K,3)`` or affine frames in the image's pixels, and their angles."""
        regions = torch.cat([fits.centres, fits.sigmas[..., None]], -1) * layout.pixel_sizes(levels, data)[..., None]
        if self.affine:
            upright = to_affine(F.pad(regions, (0, 1)))
            regions = adapt_shapes(data, layout, upright, levels != UNUSED, _SHAPE_ITERATIONS, _SHAPE_WINDOW)
        if self.upright:
            return regions, Orientations(torch.zeros_like(fits.sigmas)[..., None], (levels != UNUSED)[..., None])
        if self.affine:
            return regions, affine_orientations(data, layout, regions, levels != UNUSED, self.max_orientations)
        extent = window_extent(layout.largest_sigma, any_size=False)
        histograms = orientation_histograms(data, levels, fits.centres, fits.sigmas, layout, extent)
        return regions, dominant_angles(histograms, self.max_orientations)

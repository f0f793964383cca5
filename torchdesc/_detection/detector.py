"""Lowe's difference-of-Gaussians detector."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._detection.affine_shape import adapt_shapes
from torchdesc._detection.orientation import affine_orientations
from torchdesc._detection.selection import spread_out
from torchdesc._dispatch.choice import may_inspect, slots_in_use
from torchdesc._primitives.keypoints.arrangement import Detected, strongest_first
from torchdesc._primitives.keypoints.dominant_angles import MAX_ORIENTATIONS, Orientations, dominant_angles
from torchdesc._primitives.keypoints.duplicates import without_duplicates
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks, fit_peaks
from torchdesc._primitives.keypoints.peak_frames import Filling, circles_in_image, frames_of_peaks
from torchdesc._primitives.keypoints.peak_measures import measure_peaks
from torchdesc._primitives.keypoints.peaks import ALL, PIXELS_PER_PEAK, Search, find_peaks, weigh_by_level
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.frames import to_affine
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.results import Keypoints
from torchdesc._types.scale_space import ScaleSpace, check_grey, check_space

# A window wider than VLFeat's matches steep views better.
_SHAPE_ITERATIONS, _SHAPE_WINDOW = 3, 6.0


def _first(peaks: Peaks, count: int) -> Peaks:
    return Peaks(*[field[:, :count] for field in peaks])


def _upright(like: Tensor, is_used: Tensor) -> Orientations:
    return Orientations(torch.zeros_like(like)[..., None], is_used[..., None])


@documented()
class DoGDetector(Configured):
    """VLFeat's SIFT detector: a :class:`ScaleSpace` of one channel to :class:`Keypoints` ``(B,K,4)``, strongest first.

    Frames and scores are differentiable in the image. Only the choice of keypoints is discrete.

    Args:
        max_keypoints: ``K``, the number of slots for each image. None returns all keypoints, padded to the batch's
            largest count.
        peak_threshold: the least absolute difference of Gaussians at a peak, in the image's values. For images from 0
            to 1, 0.01 is moderate.
        edge_threshold: the largest ratio of a peak's two curvatures. Lower values drop more points along edges.
        max_orientations: the most frames that one peak can give, from 1 to 4.
        upright: whether each peak gets one frame of angle 0, which gives up invariance to rotation.
        scale_power: a peak's score is its height times its level's blur to this power. Above zero that prefers coarse
            keypoints, and below zero fine ones.
        spread: whether to share the slots evenly among the cells of a grid, as far as those have peaks.
        drop_duplicates: whether to keep only the strongest of peaks within a level and a pixel of each other. VLFeat
            keeps all.
        affine: whether to apply ``AffineShape(window=6)`` before the orientations. The frames are then ``(B,K,2,3)``.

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

        layout, values = space.layout, data.detach()[:, 0]
        pool = find_peaks(values, mask, layout, search_for(self, values, layout))
        peaks = select_peaks(self, pool, values, mask, layout)
        if self.affine:
            found = self._detect_affine(data, peaks, layout)
        else:
            found = fill_slots(self, *fit_and_orient(self, data, peaks, layout), peaks.levels, layout)
        frames, scores, valid, levels = found if batch else [field[0] for field in found]
        return Keypoints(frames, scores, valid, space, levels)

    def _detect_affine(self, data: Tensor, peaks: Peaks, layout: Layout) -> Detected:
        fits, is_used = fit_peaks(data, peaks, layout), peaks.levels != UNUSED
        circles = to_affine(F.pad(circles_in_image(fits.centres, fits.sigmas, peaks.levels, layout), (0, 1)))
        regions = adapt_shapes(data, layout, circles, is_used, _SHAPE_ITERATIONS, _SHAPE_WINDOW)
        if self.upright:
            found = _upright(fits.sigmas, is_used)
        else:
            found = affine_orientations(data, layout, regions, is_used, self.max_orientations)
        scores = weigh_by_level(fits.scores, peaks.levels, layout, self.scale_power)
        return strongest_first(regions, scores, peaks.levels, found.angles, found.exists, _slots_for(self, found))


# The detector's steps are functions, because extraction in bands runs them one at a time.


def search_for(detector: DoGDetector, data: Tensor, layout: Layout) -> Search:
    """The peaks from which :func:`select_peaks` chooses."""
    count = detector.max_keypoints
    pool = ALL if count is None else 2 * count + 16 if detector.drop_duplicates else count
    if detector.spread and count is not None:
        # Spreading chooses among all peaks, because the strongest alone would leave faint regions empty.
        # Where the peaks cannot be counted first, the pool is as large as the most that an image can have.
        pool = ALL if may_inspect(data) else max(pool, layout.octaves()[0].area() // PIXELS_PER_PEAK)
    return Search(detector.peak_threshold, detector.edge_threshold, pool, detector.scale_power)


def select_peaks(detector: DoGDetector, peaks: Peaks, data: Tensor, mask: Tensor | None, layout: Layout) -> Peaks:
    """The peaks in the order of their claim to a slot."""
    count = detector.max_keypoints
    if may_inspect(data):
        peaks = _first(peaks, slots_in_use(peaks.levels != UNUSED))
    if detector.drop_duplicates:
        peaks = without_duplicates(data, peaks, layout)
    if detector.spread and count is not None:
        peaks = spread_out(peaks, layout, count, mask, data)
    return peaks if count is None else _first(peaks, count)


def fit_and_orient(detector: DoGDetector, data: Tensor, peaks: Peaks, layout: Layout) -> tuple[Fits, Orientations]:
    """The fits and the angles of round regions."""
    if detector.upright:
        fits = fit_peaks(data, peaks, layout)
        return fits, _upright(fits.sigmas, peaks.levels != UNUSED)
    centres, sigmas, scores, histograms = measure_peaks(data, peaks, layout)
    return Fits(centres, sigmas, scores), dominant_angles(histograms, detector.max_orientations)


def fill_slots(detector: DoGDetector, fits: Fits, found: Orientations, levels: Tensor, layout: Layout) -> Detected:
    """The frames of what :func:`fit_and_orient` gave."""
    filling = Filling(_slots_for(detector, found), detector.scale_power, is_sorted=not detector.spread)
    return frames_of_peaks(fits.centres, fits.sigmas, fits.scores, levels, found.angles, found.exists, layout, filling)


def _slots_for(detector: DoGDetector, found: Orientations) -> int:
    return detector.max_keypoints or (int(found.exists.sum((1, 2)).max()) if len(found.exists) else 0)

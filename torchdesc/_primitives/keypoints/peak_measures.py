"""All that the detector reads from the scale space at its peaks."""

from typing import Any, NamedTuple

from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.orientation_histograms import orientation_histograms, window_extent
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks, fit_peaks
from torchdesc._types.layout import Layout


class Measures(NamedTuple):
    """The fields of :class:`Fits`, and ``(B,K,36)`` histograms of gradient direction."""

    centres: Tensor
    sigmas: Tensor
    scores: Tensor
    histograms: Tensor


def _like(data: Tensor, peaks: Peaks, **_: Any) -> Measures:
    fits: Fits = fit_peaks.like(data, peaks)
    return Measures(*fits, orientation_histograms.like(data, peaks.levels))


@primitive(_like, differentiable=("data",))
def measure_peaks(data: Tensor, peaks: Peaks, layout: Layout) -> Measures:
    """:func:`fit_peaks`, and :func:`orientation_histograms` around the fits.

    Each of the two has a gradient of the size of the scale space. As one primitive they add into the same one.

    Args:
        data: ``(B,1,N)``, a scale space.
        peaks: from :func:`find_peaks`.
        layout: of ``data``.
    """
    fits = fit_peaks(data, peaks, layout)
    extent = window_extent(layout.largest_sigma(), any_size=False)
    return Measures(*fits, orientation_histograms(data, peaks.levels, fits.centres, fits.sigmas, layout, extent))

"""The kernels of the fits and of the orientation histograms, with one gradient of the scale space for both."""

from torch import Tensor

from torchdesc._backends.gpu.keypoints import orientation_histograms, peak_fits
from torchdesc._backends.gpu.shared.levels import has_small_levels
from torchdesc._backends.gpu.shared.runtime import BACKEND
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks
from torchdesc._primitives.keypoints.peak_measures import Measures, measure_peaks
from torchdesc._types.layout import Layout


@BACKEND.forward(measure_peaks, accepts=has_small_levels)
def forward(data: Tensor, peaks: Peaks, layout: Layout) -> Measures:
    fits = peak_fits.forward(data, peaks, layout)
    return Measures(*fits, orientation_histograms.forward(data, peaks.levels, fits.centres, fits.sigmas, layout))


@BACKEND.backward(measure_peaks, deterministic=False)
def backward(
    *grads: Tensor, data: Tensor, peaks: Peaks, layout: Layout, d_data: Tensor | None = None
) -> dict[str, Tensor]:
    given = Measures(*grads)
    fits = peak_fits.forward(data, peaks, layout)
    start = Fits(given.centres, given.sigmas, given.scores)
    found = orientation_histograms.backward(
        given.histograms, data, peaks.levels, fits.centres, fits.sigmas, layout, start, d_data
    )
    d_fits = Fits(found["centres"], found["sigmas"], given.scores)
    peak_fits.add_gradient(found["data"], d_fits, data, peaks, layout)
    return {"data": found["data"]}

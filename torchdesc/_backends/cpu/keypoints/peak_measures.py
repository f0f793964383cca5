"""The kernels of the fits and of the orientation histograms, with one gradient of the scale space for both."""

from typing import Any

from torchdesc._backends.cpu.keypoints import orientation_histograms, peak_fits
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array
from torchdesc._primitives.keypoints.peak_measures import measure_peaks
from torchdesc._types.layout import Layout


@BACKEND.forward(measure_peaks)
def forward(data: Array, peaks: Any, layout: Layout) -> tuple[Array, ...]:
    centres, sigmas, scores = peak_fits.forward(data, peaks, layout)
    return centres, sigmas, scores, orientation_histograms.forward(data, peaks.levels, centres, sigmas, layout)


@BACKEND.backward(measure_peaks)
def backward(
    d_centres: Array,
    d_sigmas: Array,
    d_scores: Array,
    d_histograms: Array,
    data: Array,
    peaks: Any,
    layout: Layout,
    d_data: Array | None = None,
) -> dict[str, Array]:
    centres, sigmas, _ = peak_fits.forward(data, peaks, layout)
    found = orientation_histograms.backward(d_histograms, data, peaks.levels, centres, sigmas, layout, d_data)
    d_log_sigmas = (d_sigmas + found["sigmas"]) * sigmas
    peak_fits.add_gradient(found["data"], d_centres + found["centres"], d_log_sigmas, d_scores, data, peaks, layout)
    return {"data": found["data"]}

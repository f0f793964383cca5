"""The detector's last step in NumPy, whose small operations cost a third of PyTorch's and need no compiling."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.runtime import BACKEND, Array
from torchdesc._primitives.keypoints.peak_frames import Filling, frames_of_peaks
from torchdesc._types.layout import Layout


def _weights(levels: Array, layout: Layout, filling: Filling, dtype: Any) -> Array:
    """What turns each peak's height into its score."""
    return np.array(layout.blurs(filling.scale_power), dtype)[levels]


def _fill(scores: Array, exists: Array, slots: int) -> tuple[Array, Array]:
    """``(B,slots)``: which slots are in use; and for each of those, its angle's index among all ``B·K·O``."""
    claims = np.flatnonzero(exists)
    counts = np.count_nonzero(exists, axis=(1, 2))
    claims = claims[np.arange(len(claims)) - (counts.cumsum() - counts).repeat(counts) < slots]
    peaks = claims // exists.shape[2]
    weakness, images = -scores.take(peaks), peaks // exists.shape[1]
    is_in_order = ((weakness[1:] >= weakness[:-1]) | (images[1:] > images[:-1])).all()
    return np.arange(slots) < counts[:, None], claims if is_in_order else claims[np.lexsort((weakness, images))]


@BACKEND.forward(frames_of_peaks)
def forward(
    centres: Array,
    sigmas: Array,
    heights: Array,
    levels: Array,
    angles: Array,
    exists: Array,
    layout: Layout,
    filling: Filling,
) -> tuple[Array, ...]:
    scores = heights * _weights(levels, layout, filling, heights.dtype)
    valid, chosen = _fill(scores, exists, filling.slots)
    peaks = chosen // exists.shape[2]
    own_levels = levels.take(peaks)
    pixels = np.array(layout.pixel_sides(), centres.dtype)[own_levels]

    def in_slots(values: Array) -> Array:
        slots = np.zeros(valid.shape, values.dtype)
        slots[valid] = values
        return slots

    circles = [values.take(peaks) * pixels for values in (centres[..., 0], centres[..., 1], sigmas)]
    frames = np.stack([in_slots(values) for values in (*circles, angles.take(chosen))], axis=-1)
    return frames, in_slots(scores.take(peaks)), valid, in_slots(own_levels)


@BACKEND.backward(frames_of_peaks)
def backward(
    d_frames: Array,
    d_scores: Array,
    heights: Array,
    levels: Array,
    exists: Array,
    layout: Layout,
    filling: Filling,
    **_: Any,
) -> dict[str, Array]:
    """A peak sums over its angles. The choice of the slots has no gradient."""
    weights = _weights(levels, layout, filling, heights.dtype)
    valid, chosen = _fill(heights * weights, exists, filling.slots)
    peaks = chosen // exists.shape[2]
    pixels = np.array(layout.pixel_sides(), heights.dtype)[levels]

    def of_peaks(values: Array) -> Array:
        return np.bincount(peaks, values[valid], levels.size).reshape(levels.shape).astype(heights.dtype)

    d_x, d_y, d_sigmas, d_chosen = np.moveaxis(d_frames, -1, 0)
    d_angles = np.zeros(exists.shape, heights.dtype)
    d_angles.put(chosen, d_chosen[valid])
    return {
        "centres": np.stack([of_peaks(d_x) * pixels, of_peaks(d_y) * pixels], axis=-1),
        "sigmas": of_peaks(d_sigmas) * pixels,
        "heights": of_peaks(d_scores) * weights,
        "angles": d_angles,
    }

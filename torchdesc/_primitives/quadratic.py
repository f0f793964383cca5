"""The quadratic fit around a peak of the difference of Gaussians.

Only arithmetic is used, so the same lines serve tensors of many peaks and, compiled by Numba, a single one.
"""

from typing import Any

MAX_FITS = 5
MOVE_BEYOND = 0.6
CANDIDATE_SHARE = 0.8


def fit_peak(d: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    """From ``d[level, y, x]``, 3×3×3: offsets in x, y and level, the peak's value, and the trace and
    determinant of the spatial Hessian up to a common scale. A singular system gives zero offsets."""
    centre = d[1, 1, 1]
    gx, gy, gs = (d[1, 1, 2] - d[1, 1, 0]) / 2, (d[1, 2, 1] - d[1, 0, 1]) / 2, (d[2, 1, 1] - d[0, 1, 1]) / 2
    xx = d[1, 1, 2] + d[1, 1, 0] - 2 * centre
    yy = d[1, 2, 1] + d[1, 0, 1] - 2 * centre
    ss = d[2, 1, 1] + d[0, 1, 1] - 2 * centre
    xy = (d[1, 2, 2] + d[1, 0, 0] - d[1, 2, 0] - d[1, 0, 2]) / 4
    xs = (d[2, 1, 2] + d[0, 1, 0] - d[2, 1, 0] - d[0, 1, 2]) / 4
    ys = (d[2, 2, 1] + d[0, 0, 1] - d[2, 0, 1] - d[0, 2, 1]) / 4

    # Rescaling keeps the determinant, a cube of small numbers, in range whatever the image's contrast.
    size = abs(xx) + abs(yy) + abs(ss)
    scale = 1 / (size + (size < 1e-18))
    xx, yy, ss, xy, xs, ys = xx * scale, yy * scale, ss * scale, xy * scale, xs * scale, ys * scale

    # The adjugate of the symmetric Hessian.
    axx, ayy, ass = yy * ss - ys * ys, xx * ss - xs * xs, xx * yy - xy * xy
    axy, axs, ays = xs * ys - xy * ss, xy * ys - xs * yy, xy * xs - xx * ys
    determinant = xx * axx + xy * axy + xs * axs
    step = -scale * (abs(determinant) > 1e-10) / (determinant + (abs(determinant) <= 1e-10))
    dx = (axx * gx + axy * gy + axs * gs) * step
    dy = (axy * gx + ayy * gy + ays * gs) * step
    ds = (axs * gx + ays * gy + ass * gs) * step
    return dx, dy, ds, centre + (gx * dx + gy * dy + gs * ds) / 2, xx + yy, ass


def edge_margin(trace: Any, determinant: Any, edge_threshold: float) -> Any:
    """Positive where the two curvatures have one sign and a ratio below ``edge_threshold``."""
    return determinant * ((edge_threshold + 1) ** 2 / edge_threshold) - trace * trace

"""The quadratic fit around one peak."""

from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest
from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._primitives.shared.quadratic import SINGULAR


class Fit(NamedTuple):
    """The offsets to the peak and its value; the trace and determinant of the spatial Hessian divided by ``size``."""

    dx: float
    dy: float
    ds: float
    value: float
    trace: float
    determinant: float
    size: float


@helper
def read_cube(data: Array, at: int, area: int, width: int, cube: Array) -> None:
    """The differences of Gaussians around the index ``at``."""
    for s in range(3):
        for v in range(3):
            for u in range(3):
                index = at + (s - 1) * area + (v - 1) * width + u - 1
                cube[s, v, u] = data[np.uintp(index + area)] - data[np.uintp(index)]


@helper
def fit_cube(d: Array) -> Fit:
    """From the differences ``d[level, y, x]``, 3×3×3 in float64."""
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
    scale = 1 / size if size > 1 / largest(size) else 0.0
    xx, yy, ss, xy, xs, ys = xx * scale, yy * scale, ss * scale, xy * scale, xs * scale, ys * scale

    # The adjugate of the symmetric Hessian.
    axx, ayy, ass = yy * ss - ys * ys, xx * ss - xs * xs, xx * yy - xy * xy
    axy, axs, ays = xs * ys - xy * ss, xy * ys - xs * yy, xy * xs - xx * ys
    determinant = xx * axx + xy * axy + xs * axs
    step = -scale / determinant if abs(determinant) > SINGULAR else 0.0
    dx = (axx * gx + axy * gy + axs * gs) * step
    dy = (axy * gx + ayy * gy + ays * gs) * step
    ds = (axs * gx + ays * gy + ass * gs) * step
    return Fit(dx, dy, ds, centre + (gx * dx + gy * dy + gs * ds) / 2, xx + yy, ass, size)

"""The quadratic fit around one peak."""

from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest
from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._primitives.keypoints.quadratic import SINGULAR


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
def _solve(d: Array, gx: float, gy: float, gs: float) -> Fit:
    """The fit with the Hessian of the differences ``d``, and with these slopes."""
    centre = d[1, 1, 1]
    xx = d[1, 1, 2] + d[1, 1, 0] - 2 * centre
    yy = d[1, 2, 1] + d[1, 0, 1] - 2 * centre
    ss = d[2, 1, 1] + d[0, 1, 1] - 2 * centre
    xy = (d[1, 2, 2] + d[1, 0, 0] - d[1, 2, 0] - d[1, 0, 2]) / 4
    xs = (d[2, 1, 2] + d[0, 1, 0] - d[2, 1, 0] - d[0, 1, 2]) / 4
    ys = (d[2, 2, 1] + d[0, 0, 1] - d[2, 0, 1] - d[0, 2, 1]) / 4

    # Rescaling keeps the determinant, a cube of small numbers, in range whatever the image's contrast.
    size = abs(xx) + abs(yy) + abs(ss)
    scale = 1 / size if size > 1 / largest(size) else 0.0
    xx = xx * scale
    yy = yy * scale
    ss = ss * scale
    xy = xy * scale
    xs = xs * scale
    ys = ys * scale

    # The adjugate of the symmetric Hessian.
    axx = yy * ss - ys * ys
    ayy = xx * ss - xs * xs
    ass = xx * yy - xy * xy
    axy = xs * ys - xy * ss
    axs = xy * ys - xs * yy
    ays = xy * xs - xx * ys
    determinant = xx * axx + xy * axy + xs * axs
    step = -scale / determinant if abs(determinant) > SINGULAR else 0.0
    dx = (axx * gx + axy * gy + axs * gs) * step
    dy = (axy * gx + ayy * gy + ays * gs) * step
    ds = (axs * gx + ays * gy + ass * gs) * step
    return Fit(dx, dy, ds, centre + (gx * dx + gy * dy + gs * ds) / 2, xx + yy, ass, size)


@helper
def fit_cube(d: Array) -> Fit:
    """From the differences ``d[level, y, x]``, 3×3×3 in float64."""
    return _solve(d, (d[1, 1, 2] - d[1, 1, 0]) / 2, (d[1, 2, 1] - d[1, 0, 1]) / 2, (d[2, 1, 1] - d[0, 1, 1]) / 2)


@helper
def unfit_cube(d: Array, fit: Fit, d_x: float, d_y: float, d_s: float, d_value: float) -> None:
    """Replaces the differences by their gradient, from that of the fit's offsets and value.

    The offsets solve ``H o = -g``, so with ``H p = -d_o`` the slopes get ``p`` and the Hessian ``p oᵀ``. The value adds
    ``d_value o`` to the slopes and ``d_value o oᵀ / 2`` to the Hessian.
    """
    pull = _solve(d, d_x, d_y, d_s)
    half = d_value / 2
    px = pull.dx + half * fit.dx
    py = pull.dy + half * fit.dy
    ps = pull.ds + half * fit.ds
    for s in range(-1, 2):
        for v in range(-1, 2):
            for u in range(-1, 2):
                along_pull, along_offset = px * u + py * v + ps * s, fit.dx * u + fit.dy * v + fit.ds * s
                straight = px * fit.dx * u * u + py * fit.dy * v * v + ps * fit.ds * s * s
                axes = abs(u) + abs(v) + abs(s)
                if axes == 1:
                    d[s + 1, v + 1, u + 1] = straight + (along_pull + half * along_offset) / 2
                else:
                    d[s + 1, v + 1, u + 1] = (along_pull * along_offset - straight) / 4 if axes == 2 else 0
    d[1, 1, 1] = d_value - 2 * (px * fit.dx + py * fit.dy + ps * fit.ds)


@helper
def add_cube(d_data: Array, at: int, area: int, width: int, d_cube: Array) -> None:
    """The adjoint of :func:`read_cube`."""
    for s in range(3):
        for v in range(3):
            for u in range(3):
                index = at + (s - 1) * area + (v - 1) * width + u - 1
                d_data[np.uintp(index + area)] += d_cube[s, v, u]
                d_data[np.uintp(index)] -= d_cube[s, v, u]

"""The quadratic fit around peaks, one for each lane, and its adjoint."""

from typing import Any

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import INF, safe_divide
from torchdesc._backends.gpu.shared.runtime import Pointer, Tile, Tiles, fixed, helper
from torchdesc._primitives.keypoints import quadratic

_SINGULAR = fixed(quadratic.SINGULAR)


@helper
def difference(at: Pointer, area: Tile, live: Tile) -> Tile:
    """The difference of Gaussians: the next level's pixel, which lies ``area`` further on, less this level's."""
    return tl.load(at + area, live, 0.0) - tl.load(at, live, 0.0)


@helper
def _along(at: Pointer, step: Tile, area: Tile, live: Tile) -> tuple[Tile, Tile]:
    """The slope through a pixel, and the sum of its two neighbours."""
    ahead, behind = difference(at + step, area, live), difference(at - step, area, live)
    return (ahead - behind) * 0.5, ahead + behind


@helper
def _mixed(at: Pointer, first: Tile, second: Tile, area: Tile, live: Tile) -> Tile:
    """The mixed second derivative along two steps."""
    _, rising = _along(at, first + second, area, live)
    _, falling = _along(at, first - second, area, live)
    return (rising - falling) * 0.25


@helper
def read_derivatives(at: Pointer, area: Tile, width: Tile, live: Tile) -> tuple[Any, ...]:
    """The difference of Gaussians, its slopes in x, y and level, its Hessian divided by a size, and that size."""
    centre = difference(at, area, live)
    gx, xx = _along(at, 1, area, live)
    gy, yy = _along(at, width, area, live)
    gs, ss = _along(at, area, area, live)
    xx, yy, ss = xx - 2 * centre, yy - 2 * centre, ss - 2 * centre
    size = tl.abs(xx) + tl.abs(yy) + tl.abs(ss)
    xy, xs, ys = _mixed(at, width, 1, area, live), _mixed(at, area, 1, area, live), _mixed(at, area, width, area, live)
    xx, yy, ss = safe_divide(xx, size), safe_divide(yy, size), safe_divide(ss, size)
    return centre, (gx, gy, gs), (xx, yy, ss, safe_divide(xy, size), safe_divide(xs, size), safe_divide(ys, size)), size


@helper
def solve(hessian: Tiles, size: Tile, vector: Tiles) -> tuple[Tile, Tile, Tile]:
    """Minus the inverse Hessian times ``vector``; zero where it is singular."""
    xx, yy, ss, xy, xs, ys = hessian
    x, y, s = vector
    x, y, s = safe_divide(x, size), safe_divide(y, size), safe_divide(s, size)
    # The entries of the adjugate.
    axx, ayy, ass = yy * ss - ys * ys, xx * ss - xs * xs, xx * yy - xy * xy
    axy, axs, ays = xs * ys - xy * ss, xy * ys - xs * yy, xy * xs - xx * ys
    determinant = xx * axx + xy * axy + xs * axs
    divisor = tl.where(tl.abs(determinant) > _SINGULAR, -determinant, INF)
    dx, dy = tl.div_rn(axx * x + axy * y + axs * s, divisor), tl.div_rn(axy * x + ayy * y + ays * s, divisor)
    return dx, dy, tl.div_rn(axs * x + ays * y + ass * s, divisor)


@helper
def peak_of(centre: Tile, slopes: Tiles, hessian: Tiles, size: Tile) -> tuple[Tile, ...]:
    """The offsets in x, y and level, and the value there."""
    dx, dy, ds = solve(hessian, size, slopes)
    gx, gy, gs = slopes
    return dx, dy, ds, centre + (gx * dx + gy * dy + gs * ds) * 0.5


@helper
def add_to_difference(at: Pointer, area: Tile, value: Tile, live: Tile) -> None:
    """The adjoint of :func:`difference`."""
    tl.atomic_add(at + area, value, live, sem="relaxed")
    tl.atomic_add(at, -value, live, sem="relaxed")


@helper
def add_along(at: Pointer, step: Tile, area: Tile, d_slope: Tile, d_sum: Tile, live: Tile) -> None:
    """The adjoint of :func:`_along`."""
    add_to_difference(at + step, area, d_sum + d_slope * 0.5, live)
    add_to_difference(at - step, area, d_sum - d_slope * 0.5, live)


@helper
def add_mixed(at: Pointer, first: Tile, second: Tile, area: Tile, d_mixed: Tile, live: Tile) -> None:
    """The adjoint of :func:`_mixed`."""
    add_along(at, first + second, area, 0.0, d_mixed * 0.25, live)
    add_along(at, first - second, area, 0.0, d_mixed * -0.25, live)

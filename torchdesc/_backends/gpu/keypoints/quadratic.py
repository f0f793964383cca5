"""The quadratic fit around peaks, one for each lane, and its adjoint."""

from typing import Any

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import INF, safe_divide
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Pointer, Tile, Tiles
from torchdesc._primitives.keypoints import quadratic

_SINGULAR = fixed(quadratic.SINGULAR)


@helper
def difference(ptr: Pointer, area: Tile, live: Tile) -> Tile:
    """The difference of Gaussians: the next level's pixel, which lies ``area`` further on, less this level's."""
    return tl.load(ptr + area, mask=live, other=0.0) - tl.load(ptr, mask=live, other=0.0)


@helper
def _along(ptr: Pointer, step: Tile, area: Tile, live: Tile) -> tuple[Tile, Tile]:
    """The slope through a pixel, and the sum of its two neighbours."""
    ahead, behind = difference(ptr + step, area, live), difference(ptr - step, area, live)
    return (ahead - behind) * 0.5, ahead + behind


@helper
def _mixed(ptr: Pointer, first: Tile, second: Tile, area: Tile, live: Tile) -> Tile:
    """The mixed second derivative along two steps."""
    _, rising = _along(ptr, first + second, area, live)
    _, falling = _along(ptr, first - second, area, live)
    return (rising - falling) * 0.25


@helper
def read_derivatives(ptr: Pointer, area: Tile, width: Tile, live: Tile) -> tuple[Any, ...]:
    """The difference of Gaussians, its slopes in x, y and level, its Hessian divided by a size, and that size."""
    centre = difference(ptr, area, live)
    gx, xx = _along(ptr, 1, area, live)
    gy, yy = _along(ptr, width, area, live)
    gs, ss = _along(ptr, area, area, live)
    xx = xx - 2 * centre
    yy = yy - 2 * centre
    ss = ss - 2 * centre
    size = tl.abs(xx) + tl.abs(yy) + tl.abs(ss)
    xy = _mixed(ptr, width, 1, area, live)
    xs = _mixed(ptr, area, 1, area, live)
    ys = _mixed(ptr, area, width, area, live)
    xx = safe_divide(xx, size)
    yy = safe_divide(yy, size)
    ss = safe_divide(ss, size)
    return centre, (gx, gy, gs), (xx, yy, ss, safe_divide(xy, size), safe_divide(xs, size), safe_divide(ys, size)), size


@helper
def solve(hessian: Tiles, size: Tile, vector: Tiles) -> tuple[Tile, Tile, Tile]:
    """Minus the inverse Hessian times ``vector``; zero where it is singular."""
    xx, yy, ss, xy, xs, ys = hessian
    x, y, s = vector
    x = safe_divide(x, size)
    y = safe_divide(y, size)
    s = safe_divide(s, size)
    # The entries of the adjugate.
    axx = yy * ss - ys * ys
    ayy = xx * ss - xs * xs
    ass = xx * yy - xy * xy
    axy = xs * ys - xy * ss
    axs = xy * ys - xs * yy
    ays = xy * xs - xx * ys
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
def add_to_difference(ptr: Pointer, area: Tile, value: Tile, live: Tile) -> None:
    """The adjoint of :func:`difference`."""
    tl.atomic_add(ptr + area, value, mask=live, sem="relaxed")
    tl.atomic_add(ptr, -value, mask=live, sem="relaxed")


@helper
def add_along(ptr: Pointer, step: Tile, area: Tile, d_slope: Tile, d_sum: Tile, live: Tile) -> None:
    """The adjoint of :func:`_along`."""
    add_to_difference(ptr + step, area, d_sum + d_slope * 0.5, live)
    add_to_difference(ptr - step, area, d_sum - d_slope * 0.5, live)


@helper
def add_mixed(ptr: Pointer, first: Tile, second: Tile, area: Tile, d_mixed: Tile, live: Tile) -> None:
    """The adjoint of :func:`_mixed`."""
    add_along(ptr, first + second, area, 0.0, d_mixed * 0.25, live)
    add_along(ptr, first - second, area, 0.0, d_mixed * -0.25, live)

"""The quadratic fit around a peak of the difference of Gaussians, and the tests of its curvatures."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._types.layout import Addresses
from torchdesc._types.numerics import safe_divide
from torchdesc._types.tables import constant

MAX_FITS = 5
MOVE_BEYOND = 0.6
CANDIDATE_SHARE = 0.8
SINGULAR = 1e-10
# The curvature that rounding alone can give the difference of Gaussians, in epsilons of the levels' values.
ROUNDING = 12.0

# Steps in level, y and x: along the three axes, then the diagonals of xy, xs and ys, then their other diagonals.
_STEPS = ((0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0), (0, 1, -1), (1, 0, -1), (1, -1, 0))
_PLACES = (*_STEPS, *[(-s, -y, -x) for s, y, x in _STEPS], (0, 0, 0))
_CORNERS = tuple([index for index, (s, y, x) in enumerate(_PLACES) if s == 0 and y and x])
# A symmetric matrix is kept as xx, yy, ss, xy, xs, ys. Its adjugate is first * second - third * fourth.
_COFACTORS = ((1, 0, 0, 4, 3, 3), (2, 2, 1, 5, 5, 4), (5, 4, 3, 3, 4, 0), (5, 4, 3, 2, 1, 5))
_FULL = ((0, 3, 4), (3, 1, 5), (4, 5, 2))


class Quadratic(NamedTuple):
    """A fit around each of ``(B,K)`` pixels.

    Attributes:
        offsets: ``(3,B,K)``, from the pixel to the peak in x, y and level; zero where the system is singular.
        value: the difference of Gaussians at the peak.
        hessian: ``(6,B,K)``, xx, yy, ss, xy, xs and ys, divided by ``size``.
        size: the sum of the three absolute curvatures.
        gaussians: ``(B,K,places)``, the values of the pixel's own and neighbouring levels that were read.
    """

    offsets: Tensor
    value: Tensor
    hessian: Tensor
    size: Tensor
    gaussians: Tensor


def fit_quadratic(data: Tensor, at: Addresses, y: Tensor, x: Tensor) -> Quadratic:
    """For ``(B,N)`` data. The arithmetic is stacked, because on a device each operation is a launch."""
    area = at.height * at.width
    up, down, right = constant(_PLACES, y).unbind(1)
    index = (at.start + y * at.width + x)[..., None] + (up * area[..., None] + down * at.width[..., None] + right)
    # One gather for both levels, because the backward pass of each fills a whole scale space with zeros.
    index = torch.stack([index, index + area[..., None]], 1).clamp(0, data.shape[1] - 1)
    finer, coarser = data.gather(1, index.flatten(1)).unflatten(1, index.shape[1:]).unbind(1)
    dog = torch.where(area[..., None] > 0, coarser - finer, 0).movedim(-1, 0)
    ahead, behind, centre = dog.split([len(_STEPS), len(_STEPS), 1])
    straight, rising, falling = (ahead + behind).split(3)
    slopes = (ahead[:3] - behind[:3]) / 2
    curvatures = straight - 2 * centre

    # Dividing by the size keeps the determinant, a cube, in range whatever the image's unit.
    size = curvatures.detach().abs().sum(0)
    hessian, scaled = safe_divide(torch.cat([curvatures, (rising - falling) / 4, slopes]), size).split([6, 3])
    first, second, third, fourth = hessian[constant(_COFACTORS, y)].unbind(0)
    full = constant(_FULL, y)
    adjugate = (first * second - third * fourth)[full]
    determinant = (hessian[full[0]] * adjugate[0]).sum(0)
    offsets = (adjugate * scaled).sum(1) / torch.where(determinant.abs() > SINGULAR, -determinant, torch.inf)
    return Quadratic(offsets, centre[0] + (slopes * offsets).sum(0) / 2, hessian, size, finer)


def is_stable_fit(fit: Quadratic, edge_threshold: float) -> Tensor:
    xx, yy, _, xy, _, _ = fit.hessian.unbind(0)
    brightness = fit.gaussians.index_select(-1, constant(_CORNERS, xx, torch.int64)).abs().amax(-1)
    trace = xx + yy
    determinant = xx * yy - xy * xy
    rounding = torch.finfo(xx.dtype).eps * brightness
    is_no_edge = edge_margin(trace, determinant, edge_threshold) > 0
    return is_no_edge & exceeds_rounding(trace, determinant, fit.size, rounding)


def edge_margin(trace: Any, determinant: Any, edge_threshold: float) -> Any:
    """Positive where the two curvatures have one sign and a ratio below ``edge_threshold``."""
    return determinant * ((edge_threshold + 1) ** 2 / edge_threshold) - trace * trace


def exceeds_rounding(trace: Any, determinant: Any, size: Any, rounding: Any) -> Any:
    """Whether the weaker curvature, about determinant / trace times ``size``, is more than rounding error.

    ``rounding`` is epsilon times the brightest of the pixel's four diagonal neighbours.
    """
    return abs(determinant) * size > ROUNDING * rounding * abs(trace)

"""SIFT's normalisation of the columns of a tile ``(length, count)``, and its adjoint.

    unit    = histogram / |histogram|₂
    clipped = min(unit, clip)
    result  = clipped / |clipped|₂, or with ``root`` sqrt(clipped / |clipped|₁)

The result is then scaled by ``sum / sqrt(sum² + floor²)``. Each column divides once, and its values are multiplied.
"""

from typing import Any

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import INF, TINY, safe_divide, safe_sqrt
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Float, Int, Tile
from torchdesc._primitives.gradients.normalization import FAINTEST, Normalization

MAX_LENGTH = 1024
_FAINTEST = fixed(FAINTEST)


@helper
def _sum(values: Tile) -> Tile:
    return tl.sum(values, 0, keep_dims=True)


@helper
def _inverse(divisor: Tile) -> Tile:
    return safe_divide(tl.full((), 1, tl.float32), divisor)


@helper
def _inverse_length(values: Tile) -> Tile:
    return 1 / tl.sqrt_rn(tl.maximum(_sum(values * values), TINY))


@helper
def _unit(histograms: Tile, least: Float) -> tuple[Tile, Tile, Tile]:
    """The histograms at unit length, the factor that took them there, and their sums.

    They are divided by their sums first, so that their squares neither vanish nor overflow.
    """
    total = _sum(histograms)
    per_total = _inverse(tl.where(total < least, 0.0, total))
    shares = histograms * per_total
    per_length = _inverse_length(shares)
    return shares * per_length, per_total * per_length, total


@helper
def _fading(total: Tile, floor: Float) -> tuple[Tile, Tile]:
    """The factor by which a faint descriptor is scaled, and its derivative in the histogram's sum."""
    per_floor = 1 / tl.where(floor > 0, floor, INF)
    above = tl.minimum(total * per_floor, _FAINTEST)
    inverse = tl.rsqrt(1 + above * above)
    return tl.where(floor > 0, above * inverse, 1.0), inverse * inverse * inverse * per_floor


@helper
def normalized(histograms: Tile, least: Float, floor: Float, clip: Float, root: Int) -> Tile:
    unit, _factor, total = _unit(histograms, least)
    clipped = tl.where(unit > clip, clip, unit)
    kept, _slope = _fading(total, floor)
    if root:
        shares = clipped * _inverse(_sum(clipped))
        result = safe_sqrt(shares) * kept
    else:
        result = clipped * (_inverse_length(clipped) * kept)
    return result


@helper
def histogram_gradients(histograms: Tile, grad: Tile, least: Float, floor: Float, clip: Float, root: Int) -> Tile:
    """From the gradients of the descriptors. A normalisation removes the part of a gradient along its own result."""
    unit, factor, total = _unit(histograms, least)
    clipped = tl.where(unit > clip, clip, unit)
    if root:
        per_sum = _inverse(_sum(clipped))
        result = safe_sqrt(clipped * per_sum)
        along = _sum(grad * result)
        d_clipped = (tl.where(result > 0, grad / result, 0.0) - along) * (0.5 * per_sum)
    else:
        per_length = _inverse_length(clipped)
        result = clipped * per_length
        along = _sum(grad * result)
        d_clipped = (grad - result * along) * per_length
    kept, slope = _fading(total, floor)
    d_unit = tl.where((unit > clip) | (factor == 0), 0.0, d_clipped)
    return (d_unit - unit * _sum(d_unit * unit)) * (factor * kept) + along * slope


def settings_of(normalization: Normalization) -> dict[str, Any]:
    """The kernels' arguments. No normalised value exceeds one, so a clip of two clips nothing."""
    least, floor, clip, root = normalization
    return {"least": float(least), "floor": float(floor), "clip": 2.0 if clip is None else clip, "root": int(root)}

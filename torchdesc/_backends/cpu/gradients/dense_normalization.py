"""SIFT's normalisation and its adjoint, for many histograms side by side: one in each column of ``rows``."""

import math

from torchdesc._backends.cpu.shared.elementary import largest
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import Array, clear, helper, kernel
from torchdesc._primitives.gradients.normalization import FAINTEST, Normalization
from torchdesc._types.numerics import TINY

# The rows of the scratch array, each with a value for every column: a histogram's sum, the three factors of
# `measure`, and the gradient's parts along the result and along the unit histogram.
_SUM, _TO_UNIT, _TO_RESULT, _FADE, _ALONG, _ACROSS, SCRATCH_ROWS = range(7)


@kernel
def measure(
    rows: Array,  # (length,columns)
    count: int,
    normalization: Normalization,
    work: Array,  # (SCRATCH_ROWS,columns)
) -> None:
    """The factors that take each histogram to unit length, and to the result once it is clipped; and its fade."""
    sums = work[_SUM]
    scales = work[_TO_UNIT]
    norms = work[_TO_RESULT]
    fades = work[_FADE]
    root = normalization.root
    zero = like(0, sums[0])
    one = like(1, sums[0])
    cap = like(normalization.clip, sums[0])
    clear(sums[:count])
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            sums[x] += row[x]
    for x in range(count):
        counts = (sums[x] > one / largest(one)) & (sums[x] >= like(normalization.least, one))
        scales[x] = one / sums[x] if counts else zero
        norms[x] = zero
        ratio = min(like(normalization.floor, one) * scales[x], like(FAINTEST, one))
        fades[x] = one / math.sqrt(one + ratio * ratio)
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            norms[x] += (row[x] * scales[x]) * (row[x] * scales[x])
    for x in range(count):
        scales[x] = scales[x] / math.sqrt(norms[x]) if norms[x] > zero else zero
        norms[x] = zero
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            value = min(row[x] * scales[x], cap)
            norms[x] += value if root else value * value
    for x in range(count):
        norms[x] = one / math.sqrt(norms[x]) if norms[x] > zero else zero


@helper
def normalize_row(row: Array, result: Array, count: int, normalization: Normalization, work: Array) -> None:
    """After :func:`measure`."""
    scales = work[_TO_UNIT]
    norms = work[_TO_RESULT]
    fades = work[_FADE]
    zero, cap = like(0, scales[0]), like(normalization.clip, scales[0])
    if normalization.root:
        for x in range(count):
            value = math.sqrt(min(row[x] * scales[x], cap)) * norms[x]
            result[x] = (zero if value * value <= like(TINY, zero) else value) * fades[x]
    else:
        for x in range(count):
            result[x] = min(row[x] * scales[x], cap) * norms[x] * fades[x]


@kernel
def unnormalize(
    rows: Array,  # (length,columns)
    grads: Array,  # (length,columns)
    count: int,
    normalization: Normalization,
    work: Array,  # (SCRATCH_ROWS,columns)
) -> None:
    """After :func:`measure`: ``grads`` turns from the results' gradient into that of ``rows``."""
    sums = work[_SUM]
    scales = work[_TO_UNIT]
    norms = work[_TO_RESULT]
    fades = work[_FADE]
    along = work[_ALONG]
    across = work[_ACROSS]
    root = normalization.root
    zero = like(0, sums[0])
    half = like(0.5, sums[0])
    one = like(1, sums[0])
    cap = like(normalization.clip, sums[0])
    for x in range(count):
        along[x] = across[x] = 0
    for index in range(len(rows)):
        row, grad = rows[index], grads[index]
        if root:
            for x in range(count):
                value = math.sqrt(min(row[x] * scales[x], cap)) * norms[x]
                given = grad[x]
                along[x] += given * value
                grad[x] = given / (value if value * value > like(TINY, zero) else like(math.inf, zero))
        else:
            for x in range(count):
                along[x] += grad[x] * (min(row[x] * scales[x], cap) * norms[x])
    for index in range(len(rows)):
        row, grad = rows[index], grads[index]
        for x in range(count):
            unit = row[x] * scales[x]
            norm = norms[x]
            given = grad[x]
            part = along[x]
            slope = (half * norm * (given - part) if root else given - part * unit * norm) * norm * fades[x]
            grad[x] = slope if unit <= cap else zero
        for x in range(count):
            across[x] += grad[x] * (row[x] * scales[x])
    for x in range(count):
        along[x] = along[x] * fades[x] * (one - fades[x] * fades[x]) / sums[x] if scales[x] > zero else zero
    for index in range(len(rows)):
        row, grad = rows[index], grads[index]
        for x in range(count):
            grad[x] = (grad[x] - across[x] * (row[x] * scales[x])) * scales[x] + along[x]

"""SIFT's normalisation and its adjoint, for many histograms side by side: one in each column of ``rows``."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._base.numerics import TINY
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.normalization import FAINTEST, Normalization, normalize_sift

# The rows of the scratch array, each with a value for every column: a histogram's sum, the three factors of
# `measure`, the gradient's parts along the result and along the unit histogram, and one row of results.
_SUM, _TO_UNIT, _TO_RESULT, _FADE, _ALONG, _ACROSS, _RESULT, SCRATCH_ROWS = range(8)
_COLUMNS = 32


def with_cap(normalization: Normalization) -> Normalization:
    """Kernels take no None."""
    return normalization._replace(clip=normalization.clip or math.inf)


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
    for x in range(count):
        sums[x] = 0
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


@helper
def _to_columns(values: Array, count: int, rows: Array) -> None:
    for x in range(count):
        for index in range(len(rows)):
            rows[index, x] = values[x, index]


@kernel
def _normalize(
    histograms: Array,  # (N,length)
    normalization: Normalization,
    rows: Array,  # (length,columns)
    work: Array,  # (SCRATCH_ROWS,columns)
    out: Array,  # (N,length)
) -> None:
    """Turns a few histograms into columns, so that each step is a loop over many of them."""
    for first in range(0, len(histograms), _COLUMNS):
        count = min(len(histograms) - first, _COLUMNS)
        results = out[first:]
        _to_columns(histograms[first:], count, rows)
        measure(rows, count, normalization, work)
        for index in range(len(rows)):
            normalize_row(rows[index], work[_RESULT], count, normalization, work)
            for x in range(count):
                results[x, index] = work[_RESULT, x]


@kernel
def _backward(
    grad: Array,  # (N,length)
    histograms: Array,  # (N,length)
    normalization: Normalization,
    rows: Array,  # (length,columns)
    grads: Array,  # (length,columns)
    work: Array,  # (SCRATCH_ROWS,columns)
    out: Array,  # (N,length)
) -> None:
    """The factors are measured again, which costs less than keeping them."""
    for first in range(0, len(histograms), _COLUMNS):
        count = min(len(histograms) - first, _COLUMNS)
        results = out[first:]
        _to_columns(histograms[first:], count, rows)
        _to_columns(grad[first:], count, grads)
        measure(rows, count, normalization, work)
        unnormalize(rows, grads, count, normalization, work)
        for x in range(count):
            for index in range(len(rows)):
                results[x, index] = grads[index, x]


@BACKEND.forward(normalize_sift, accepts=lambda histograms, **_: histograms.ndim == 2)
def forward(histograms: Array, normalization: Normalization) -> Array:
    out = np.empty_like(histograms)
    length = histograms.shape[1]

    def work(first: int, stop: int) -> None:
        scratch = np.empty((length, _COLUMNS), out.dtype), np.empty((SCRATCH_ROWS, _COLUMNS), out.dtype)
        _normalize(histograms[first:stop], with_cap(normalization), *scratch, out[first:stop])

    in_parallel(work, len(out), length)
    return out


@BACKEND.backward(normalize_sift)
def backward(grad: Array, histograms: Array, normalization: Normalization) -> dict[str, Array]:
    out = np.empty_like(histograms)
    length = histograms.shape[1]

    def work(first: int, stop: int) -> None:
        rows, grads = np.empty((2, length, _COLUMNS), out.dtype)
        scratch = rows, grads, np.empty((SCRATCH_ROWS, _COLUMNS), out.dtype)
        _backward(grad[first:stop], histograms[first:stop], with_cap(normalization), *scratch, out[first:stop])

    in_parallel(work, len(out), 2 * length)
    return {"histograms": out}

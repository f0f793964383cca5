"""SIFT's normalisation and its adjoint, for one histogram at a time."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest
from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, lane_sum, like, load, sqrt, store, where, zeros
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.normalization import FAINTEST, Normalization, normalize_sift
from torchdesc._types.numerics import TINY


def with_cap(normalization: Normalization) -> Normalization:
    """Kernels take no None."""
    return normalization._replace(clip=normalization.clip or math.inf)


@kernel
def _dot(
    left: Array,  # (padded,)
    right: Array,  # (padded,)
) -> float:
    total = zeros(left, REGISTER)
    for i in range(0, len(left), REGISTER):
        total = fma(load(left, i, REGISTER), load(right, i, REGISTER), total)
    return lane_sum(total)


@helper
def _inverse_root(value: float) -> float:
    return 1 / math.sqrt(value) if value > 0 else 0.0


@kernel
def _read(
    row: Array,  # (length,)
    padded: Array,  # (padded,)
) -> None:
    store(padded, len(padded) - REGISTER, zeros(padded, REGISTER))
    for i in range(len(row)):
        padded[i] = row[i]


@helper
def _scale(values: Array, factor: float) -> None:
    for i in range(0, len(values), REGISTER):
        lanes = load(values, i, REGISTER)
        store(values, i, lanes * like(factor, lanes))


@kernel
def _normalize(
    histograms: Array,  # (N,length)
    grads: Array,  # (N,length); empty in the forward pass
    normalization: Normalization,
    scratch: Array,  # (4,padded): the length, rounded up to whole vectors
    out: Array,  # (N,length): the descriptors, or the histograms' gradient
) -> None:
    """``unit = histogram / |histogram|``, and ``result`` is ``min(unit, clip)`` or its root, at unit length."""
    least, floor, clip, root = normalization
    ones, unit, result, grad = scratch[0], scratch[1], scratch[2], scratch[3]
    zero = zeros(unit, REGISTER)
    for i in range(0, len(ones), REGISTER):
        store(ones, i, like(1, zero))
    cap = like(clip, zero)
    for job in range(len(histograms)):
        _read(histograms[job], unit)
        total = _dot(unit, ones)
        share = 1 / total if total > 1 / largest(unit[0]) and total >= least else 0.0
        _scale(unit, share)
        to_unit = _inverse_root(_dot(unit, unit))
        _scale(unit, to_unit)
        for i in range(0, len(unit), REGISTER):
            clipped = where(load(unit, i, REGISTER) > cap, cap, load(unit, i, REGISTER))
            store(result, i, sqrt(clipped) if root else clipped)
        to_result = _inverse_root(_dot(result, result))
        _scale(result, to_result)
        fade = _inverse_root(1 + min(floor * share, FAINTEST) ** 2)
        if len(grads) == 0:
            tiny = like(TINY if root else -1, unit[0])
            for i in range(out.shape[1]):
                out[job, i] = 0 if result[i] * result[i] <= tiny else result[i] * like(fade, tiny)
            continue

        _read(grads[job], grad)
        along = _dot(grad, result)
        for i in range(0, len(unit), REGISTER):
            value, given = load(result, i, REGISTER), load(grad, i, REGISTER)
            if root:
                quotient = where(value * value > like(TINY, zero), given / value, zero)
                slope = (quotient - like(along, zero)) * like(0.5 * to_result, zero)
            else:
                slope = given - value * like(along, zero)
            store(grad, i, where(load(unit, i, REGISTER) > cap, zero, slope * like(to_result * fade, zero)))
        across, scale = like(_dot(grad, unit), unit[0]), like(share * to_unit, unit[0])
        through_fade = like(along * fade * (1 - fade * fade) * share if to_unit else 0.0, unit[0])
        for i in range(out.shape[1]):
            out[job, i] = (grad[i] - across * unit[i]) * scale + through_fade


def _run(histograms: Array, grads: Array, normalization: Normalization) -> Array:
    out = np.empty_like(histograms)
    padded = -(-out.shape[1] // REGISTER) * REGISTER

    def work(first: int, stop: int) -> None:
        scratch = aligned_zeros(4 * padded, out.dtype).reshape(4, padded)
        _normalize(histograms[first:stop], grads[first:stop], with_cap(normalization), scratch, out[first:stop])

    in_parallel(work, len(out), padded)
    return out


@BACKEND.forward(normalize_sift, accepts=lambda histograms, **_: histograms.ndim == 2)
def forward(histograms: Array, normalization: Normalization) -> Array:
    return _run(histograms, histograms[:0], normalization)


@BACKEND.backward(normalize_sift)
def backward(grad: Array, histograms: Array, normalization: Normalization) -> dict[str, Array]:
    return {"histograms": _run(histograms, grad, normalization)}

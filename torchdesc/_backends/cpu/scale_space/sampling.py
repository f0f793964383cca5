"""Bilinear patches. The samples' places are found in vectors, and then read one by one."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import fma, like
from torchdesc._backends.cpu.shared.memory import new_gradient, reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.scale_space.sampling import sample_patches
from torchdesc._types.layout import Layout

# The rows of the scratch array: each sample's offsets from the patch's centre, its shares, and its four pixels.
_U, _V, _RIGHT, _DOWN, _A, _B, _C, _D, _ROWS = range(9)


@helper
def _position(row: Array, u: float, v: float) -> float:
    return (row[0] * u + row[2]) + row[1] * v


@helper
def _place(row: Array, length: int, pitch: int, work: Array, shares: Array, places: Array) -> None:
    """Along one axis: adds the offset of the pixel before each sample, and stores the share of the next."""
    along, across, centre = row
    zero = like(0, along)
    last = like(length - 1, along)
    before = np.int32(max(length - 2, 0))
    for i in range(len(places)):
        position = (along * work[_U, i] + centre) + across * work[_V, i]
        position = position if position > zero else zero
        position = position if position < last else last
        lower = min(np.int32(position), before)
        shares[i] = position - like(lower, along)
        places[i] = np.int32(places[i] + np.int32(lower * np.int32(pitch)))


@kernel
def _read(
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    job: int,
    affine: Array,  # (2,3)
    work: Array,  # (_ROWS,size²) scratch
    places: Array,  # (size²,) scratch
) -> tuple[int, int]:
    """Fills ``work`` and ``places``. Returns the steps to the next column and row."""
    start, height, width = level_of(jobs, job)
    clear(places)
    _place(affine[0], width, min(width, 1), work, work[_RIGHT], places)
    _place(affine[1], height, width, work, work[_DOWN], places)
    step = int(width > 1)
    pitch = width * (height > 1)
    a = data[start:]
    b = data[start + step :]
    c = data[start + pitch :]
    d = data[start + pitch + step :]
    for i in range(len(places)):
        at = np.uintp(places[i])
        work[_A, i] = a[at]
        work[_B, i] = b[at]
        work[_C, i] = c[at]
        work[_D, i] = d[at]
    return step, pitch


@helper
def _between(first: float, second: float, share: float) -> float:
    """Exact at both ends, as ``torch.lerp`` is."""
    is_near = share < like(0.5, share)
    return fma(second - first, share if is_near else share - like(1, share), first if is_near else second)


@kernel
def _sample(
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    affine: Array,  # (jobs,2,3)
    out: Array,  # (jobs,size²)
    work: Array,  # (_ROWS,size²) scratch
    places: Array,  # (size²,) scratch
    chosen: Array,  # (some jobs,)
) -> None:
    """The pixel at ``(u, v)`` from a patch's middle is read at ``affine @ (u, v, 1)``, held to the level."""
    for job in chosen:
        _read(data, jobs, job, affine[job], work, places)
        patch = out[job]
        for i in range(len(patch)):
            upper = _between(work[_A, i], work[_B, i], work[_RIGHT, i])
            lower = _between(work[_C, i], work[_D, i], work[_RIGHT, i])
            patch[i] = _between(upper, lower, work[_DOWN, i])


@kernel
def _unsample(
    grad: Array,  # (jobs,size²)
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    affine: Array,  # (jobs,2,3)
    d_data: Array,  # (B·C·N,)
    d_affine: Array,  # (jobs,2,3)
    work: Array,  # (_ROWS,size²) scratch
    places: Array,  # (size²,) scratch
    chosen: Array,  # (some jobs,)
) -> None:
    """The four pixels get their shares. The frame gets the image's slope at each sample that lies on the level."""
    for job in chosen:
        step, pitch = _read(data, jobs, job, affine[job], work, places)
        start, height, width = level_of(jobs, job)
        for i in range(len(places)):
            u = work[_U, i]
            v = work[_V, i]
            right = work[_RIGHT, i]
            down = work[_DOWN, i]
            at = start + places[i]
            a = work[_A, i]
            b = work[_B, i]
            c = work[_C, i]
            d = work[_D, i]
            d_lower = grad[job, i] * down
            d_upper = grad[job, i] - d_lower
            d_data[np.uintp(at)] += d_upper - d_upper * right
            d_data[np.uintp(at + step)] += d_upper * right
            d_data[np.uintp(at + pitch)] += d_lower - d_lower * right
            d_data[np.uintp(at + pitch + step)] += d_lower * right
            slopes = (
                d_upper * (b - a) + d_lower * (d - c),
                grad[job, i] * (_between(c, d, right) - _between(a, b, right)),
            )
            for axis in range(2):
                if 0 <= _position(affine[job, axis], u, v) <= (height if axis else width) - 1:
                    d_affine[job, axis, 0] += slopes[axis] * u
                    d_affine[job, axis, 1] += slopes[axis] * v
                    d_affine[job, axis, 2] += slopes[axis]


def _scratch(size: int, dtype: Any) -> tuple[Array, Array]:
    work = np.empty((_ROWS, size * size + 16), dtype)
    work[_V, : size * size], work[_U, : size * size] = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    return work, np.empty(size * size, np.int32)


def _jobs(data: Array, levels: Array, affine: Array, layout: Layout) -> tuple[Jobs, Array]:
    return list_jobs(data, levels, affine[..., 2], layout), affine.reshape(-1, 2, 3).repeat(data.shape[1], 0)


@BACKEND.forward(sample_patches, accepts=lambda layout, **_: layout.octaves()[0].area() < 2**31)
def forward(data: Array, levels: Array, affine: Array, layout: Layout, size: int) -> Array:
    jobs, frames = _jobs(data, levels, affine, layout)
    out = reused_empty((len(frames), size * size), data.dtype)
    order = memory_order(jobs)
    out[jobs.heights == 0] = 0

    def work(first: int, stop: int) -> None:
        _sample(data.reshape(-1), jobs, frames, out, *_scratch(size, data.dtype), order[first:stop])

    in_parallel(work, len(order), size * size)
    return out.reshape(*levels.shape, data.shape[1], size, size)


@BACKEND.backward(sample_patches)
def backward(
    grad: Array, data: Array, levels: Array, affine: Array, layout: Layout, size: int, d_data: Array | None = None
) -> dict[str, Array]:
    jobs, frames = _jobs(data, levels, affine, layout)
    d_data = new_gradient(data) if d_data is None else d_data
    d_frames = np.zeros_like(frames)
    arrays = grad.reshape(-1, size * size), data.reshape(-1), jobs, frames, d_data.reshape(-1), d_frames
    level_by_level(lambda chosen, _: _unsample(*arrays, *_scratch(size, data.dtype), chosen), jobs, size * size)
    return {"data": d_data, "affine": d_frames.reshape(*levels.shape, data.shape[1], 2, 3).sum(2)}

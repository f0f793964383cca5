"""Corrections for frames without a scale or an angle. A zoom with a turn is a complex number, as a pair of tiles."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.frames import load_frame, minus, store_frame
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.matching import bare_frames as definition
from torchdesc._primitives.matching.bare_frames import corrected_frames, seed_corrections

_BLOCK = fixed(128)
_VOTERS, _AGREEMENT = fixed(definition.VOTERS), fixed(definition.AGREEMENT)


@helper
def _divided(first: Tiles, second: Tiles) -> tuple[Tile, Tile]:
    """The complex quotient. It is zero where the divisor is."""
    a, b = first
    c, d = second
    divisor = tl.maximum(c * c + d * d, 1e-20)
    return tl.div_rn(a * c + b * d, divisor), tl.div_rn(b * c - a * d, divisor)


@helper
def _zoom_and_turn(shape: Tiles) -> tuple[Tile, Tile]:
    xx, xy, yx, yy = shape
    return (xx + yy) * 0.5, (yx - xy) * 0.5


@helper
def _consensus(x: Tile, y: Tile, counts: Tile) -> tuple[Tile, Tile]:
    """The mean of the first largest group of votes that agree with one of them."""
    dx, dy = x[:, None] - x[None, :], y[:, None] - y[None, :]
    is_near = dx * dx + dy * dy < ((x * x + y * y) * (_AGREEMENT * _AGREEMENT))[:, None]
    agrees = is_near & counts[:, None] & counts[None, :]
    sizes = tl.sum(agrees.to(tl.int32), 1)
    voter = tl.arange(0, _VOTERS)
    best = tl.min(tl.where(sizes == tl.max(sizes), voter, _VOTERS))
    in_group = agrees & (voter[:, None] == best)
    size = tl.maximum(tl.max(sizes), 1)
    return tl.sum(tl.where(in_group, x[None, :], 0.0)) / size, tl.sum(tl.where(in_group, y[None, :], 0.0)) / size


@kernel(warps=1)
def _vote(
    ours_ptr: Pointer,  # (B,rows,2,3)
    theirs_ptr: Pointer,  # (B,columns,2,3)
    seeds_ptr: Pointer,  # (B,rows)
    neighbours_ptr: Pointer,  # (B,rows,count)
    lacking_ptr: Pointer,  # (B,2)
    corrections_ptr: Pointer,  # (B,rows,2)
    rows: Int,
    columns: Int,
    count: Int,
) -> None:
    """One warp takes a seed. Each neighbour votes for its step in the second image, over that in the first."""
    keypoint = tl.program_id(0).to(tl.int64)
    image = keypoint // rows
    lacks_scale = tl.load(lacking_ptr + 2 * image) != 0
    lacks_angle = tl.load(lacking_ptr + 2 * image + 1) != 0
    real, imaginary = tl.full((), 1, tl.float32), tl.full((), 0, tl.float32)
    if lacks_scale | lacks_angle:
        place, shape = load_frame(ours_ptr, keypoint)
        target, their_shape = load_frame(theirs_ptr, image * columns + tl.maximum(tl.load(seeds_ptr + keypoint), 0))
        voter = tl.load(neighbours_ptr + keypoint * count + tl.arange(0, _VOTERS))
        voter_at = image * rows + tl.maximum(voter, 0)
        near, _shape = load_frame(ours_ptr, voter_at)
        near_partner = tl.maximum(tl.load(seeds_ptr + voter_at), 0)
        near_target, _their_shape = load_frame(theirs_ptr, image * columns + near_partner)
        dx, dy = minus(near, place)
        x, y = _divided(minus(near_target, target), (dx, dy))
        observed = _consensus(x, y, (voter >= 0) & (dx * dx + dy * dy > 1))
        missed_x, missed_y = _divided(observed, _divided(_zoom_and_turn(their_shape), _zoom_and_turn(shape)))
        zoom = tl.sqrt(missed_x * missed_x + missed_y * missed_y)
        kept_zoom = tl.where(lacks_scale & (zoom > 1e-6), zoom, 1.0)
        real = kept_zoom * tl.where(lacks_angle & (zoom > 1e-6), missed_x / zoom, 1.0)
        imaginary = kept_zoom * tl.where(lacks_angle & (zoom > 1e-6), missed_y / zoom, 0.0)
    tl.store(corrections_ptr + 2 * keypoint, real)
    tl.store(corrections_ptr + 2 * keypoint + 1, imaginary)


@kernel
def _correct(
    frames_ptr: Pointer,  # (B,slots,2,3)
    corrections_ptr: Pointer,  # (B,slots,2)
    sources_ptr: Pointer,  # (B,slots) if has_sources
    results_ptr: Pointer,  # (B,slots,2,3)
    slots: Int,
    has_sources: Int,
) -> None:
    """A thread divides the two axes of one frame."""
    image, slot = own_block(slots, _BLOCK)
    own = tl.minimum(slot, slots - 1)
    given = tl.load(sources_ptr + image * slots + own, mask=(slot < slots) & (has_sources > 0), other=0)
    source = tl.where(has_sources > 0, given, own)
    source_ptr = corrections_ptr + 2 * (image * slots + tl.maximum(source, 0))
    correction = tl.load(source_ptr), tl.load(source_ptr + 1)
    place, shape = load_frame(frames_ptr, image * slots + own)
    xx, xy, yx, yy = shape
    xx, yx = _divided((xx, yx), correction)
    xy, yy = _divided((xy, yy), correction)
    store_frame(results_ptr, image * slots + own, place, (xx, xy, yx, yy), slot < slots)


@BACKEND.forward(seed_corrections)
def corrections(ours: Tensor, theirs: Tensor, seeds: Tensor, neighbours: Tensor, lacking: Tensor) -> Tensor:
    found = seed_corrections.like(ours)
    images, rows, count = neighbours.shape
    _vote[images * rows](
        ours_ptr=ours,
        theirs_ptr=theirs,
        seeds_ptr=seeds,
        neighbours_ptr=neighbours,
        lacking_ptr=lacking,
        corrections_ptr=found,
        rows=rows,
        columns=theirs.shape[1],
        count=count,
    )
    return found


@BACKEND.forward(corrected_frames)
def corrected(frames: Tensor, corrections: Tensor, sources: Tensor | None) -> Tensor:
    results = torch.empty_like(frames)
    images, slots = frames.shape[:2]
    _correct[images * blocks(slots, _BLOCK)](
        frames_ptr=frames,
        corrections_ptr=corrections,
        sources_ptr=frames.new_empty(1, dtype=torch.int64) if sources is None else sources,
        results_ptr=results,
        slots=slots,
        has_sources=int(sources is not None),
    )
    return results

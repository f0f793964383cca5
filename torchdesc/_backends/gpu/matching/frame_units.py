"""Comparable frames. The units are sums over all slots, so one program takes a whole pair of images."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.frames import load_frame, minus, store_frame
from torchdesc._backends.gpu.shared.elementary import INF, TAU, cos_and_sin, turns_of
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._backends.gpu.shared.windows import direction
from torchdesc._primitives.matching import frame_units as definition
from torchdesc._primitives.matching.frame_units import Comparable, comparable_frames
from torchdesc._types import frames as limits

_BLOCK = fixed(512)
_SMALLEST_SCALE, _LARGEST_VALUE = fixed(limits.SMALLEST_SCALE), fixed(limits.LARGEST_VALUE)
_SPREAD, _SAME = fixed(definition.SPREAD), fixed(definition.SAME)
_LEAST_UNIT, _LEAST_PIXEL_SPREAD = fixed(definition.LEAST_UNIT), fixed(definition.LEAST_PIXEL_SPREAD)


@helper
def _scale_of(shape: Tiles) -> Tile:
    xx, xy, yx, yy = shape
    return tl.sqrt_rn(tl.abs(xx * yy - xy * yx))


@helper
def _read(side: Tiles, slot: Tile) -> tuple[Tile, Tiles, Tiles]:
    """Whether a frame can be used, its place and its shape; those of a unit circle if it cannot.

    ``side`` holds one image's arguments, which travel together.
    """
    frames_ptr, valid_ptr, slots, is_affine = side
    at = tl.minimum(slot, slots - 1)
    if is_affine:
        place, shape = load_frame(frames_ptr, at)
        x, y = place
        xx, xy, yx, yy = shape
        used = (tl.abs(xx) < _LARGEST_VALUE) & (tl.abs(xy) < _LARGEST_VALUE) & (_scale_of(shape) > _SMALLEST_SCALE)
        used &= (tl.abs(yx) < _LARGEST_VALUE) & (tl.abs(yy) < _LARGEST_VALUE)
    else:
        x, y = tl.load(frames_ptr + 4 * at), tl.load(frames_ptr + 4 * at + 1)
        sigma, angle = tl.load(frames_ptr + 4 * at + 2), tl.load(frames_ptr + 4 * at + 3)
        cos, sin = cos_and_sin(angle)
        xx, yx = sigma * cos, sigma * sin
        xy, yy = -yx, xx
        used = (sigma > _SMALLEST_SCALE) & (sigma < _LARGEST_VALUE) & (tl.abs(angle) < _LARGEST_VALUE)
    used &= (tl.abs(x) < _LARGEST_VALUE) & (tl.abs(y) < _LARGEST_VALUE)
    used &= (slot < slots) & (tl.load(valid_ptr + at) != 0)
    matrix = tl.where(used, xx, 1.0), tl.where(used, xy, 0.0), tl.where(used, yx, 0.0), tl.where(used, yy, 1.0)
    return used, (tl.where(used, x, 0.0), tl.where(used, y, 0.0)), matrix


@helper
def _survey(side: Tiles, slots: Int) -> Tiles:
    """The pixels in a side's unit, whether its frames have one scale, and whether they have one angle."""
    counts, sum_x, sum_y, squares = repeated(tl.full((_BLOCK,), 0, tl.float32), 4)
    low_scale, low_angle = repeated(tl.full((_BLOCK,), INF, tl.float32), 2)
    high_scale, high_angle = repeated(tl.full((_BLOCK,), -INF, tl.float32), 2)
    for first in range(0, slots, _BLOCK):
        used, place, shape = _read(side, first + tl.arange(0, _BLOCK))
        x, y = place
        _xx, xy, _yx, yy = shape
        counts += used.to(tl.float32)
        sum_x += x
        sum_y += y
        along, across, _norm = direction(yy, xy)
        scale = tl.log(_scale_of(shape))
        angle = turns_of(along, across) * TAU
        low_scale = tl.minimum(low_scale, tl.where(used, scale, INF))
        high_scale = tl.maximum(high_scale, tl.where(used, scale, -INF))
        low_angle = tl.minimum(low_angle, tl.where(used, angle, INF))
        high_angle = tl.maximum(high_angle, tl.where(used, angle, -INF))
    count = tl.maximum(tl.sum(counts), 1.0)
    mean = tl.sum(sum_x) / count, tl.sum(sum_y) / count
    for first in range(0, slots, _BLOCK):
        used, place, shape = _read(side, first + tl.arange(0, _BLOCK))
        dx, dy = minus(place, mean)
        squares += tl.where(used, dx * dx + dy * dy, 0.0)
    spread = tl.maximum(tl.sqrt(tl.sum(squares) / count), 1e-3)
    unit = tl.where(spread > _LEAST_PIXEL_SPREAD, tl.maximum(spread, _LEAST_UNIT * _SPREAD), spread) / _SPREAD
    return unit, tl.max(high_scale) - tl.min(low_scale) < _SAME, tl.max(high_angle) - tl.min(low_angle) < _SAME


@helper
def _write(
    side: Tiles, slots: Int, unit: Tile, loses_scale: Tile, loses_angle: Tile, frames_ptr: Pointer, valid_ptr: Pointer
) -> None:
    for first in range(0, slots, _BLOCK):
        slot = first + tl.arange(0, _BLOCK)
        used, place, shape = _read(side, slot)
        scale = _scale_of(shape)
        divisor = tl.where(loses_scale, scale, unit)
        matrix: Tiles = ()
        for entry in tl.static_range(4):
            of_a_circle = scale if entry % 3 == 0 else 0.0
            matrix += (tl.where(loses_angle, of_a_circle, shape[entry]) / divisor,)
        x, y = place
        store_frame(frames_ptr, slot, (x / unit, y / unit), matrix, slot < slots)
        tl.store(valid_ptr + slot, used, mask=slot < slots)


@kernel(warps=16)
def _compare(
    ours_ptr: Pointer,  # (B or 1,rows,4 or 2·3)
    our_valid_ptr: Pointer,  # (B or 1,rows)
    theirs_ptr: Pointer,  # (B or 1,columns,4 or 2·3)
    their_valid_ptr: Pointer,  # (B or 1,columns)
    new_ours_ptr: Pointer,  # (B,rows,2,3)
    new_our_valid_ptr: Pointer,  # (B,rows)
    new_theirs_ptr: Pointer,  # (B,columns,2,3)
    new_their_valid_ptr: Pointer,  # (B,columns)
    new_lacking_ptr: Pointer,  # (B,2)
    rows: Int,
    columns: Int,
    our_step: Int,  # zero for a single set
    their_step: Int,
    our_fields: Int,  # of a frame
    their_fields: Int,
) -> None:
    """Surveys both sides, and then writes both."""
    image = tl.program_id(0).to(tl.int64)
    our_start, their_start = image * our_step * rows, image * their_step * columns
    ours = ours_ptr + our_start * our_fields, our_valid_ptr + our_start, rows, our_fields == 6
    theirs = theirs_ptr + their_start * their_fields, their_valid_ptr + their_start, columns, their_fields == 6
    our_unit, our_one_scale, our_one_angle = _survey(ours, rows)
    their_unit, their_one_scale, their_one_angle = _survey(theirs, columns)
    lacks_scale = our_one_scale | their_one_scale
    tl.store(new_lacking_ptr + 2 * image, lacks_scale)
    tl.store(new_lacking_ptr + 2 * image + 1, our_one_angle | their_one_angle)
    frames_ptr = new_ours_ptr + 6 * image * rows
    valid_ptr = new_our_valid_ptr + image * rows
    _write(ours, rows, our_unit, lacks_scale, their_one_angle & ~our_one_angle, frames_ptr, valid_ptr)
    frames_ptr = new_theirs_ptr + 6 * image * columns
    valid_ptr = new_their_valid_ptr + image * columns
    _write(theirs, columns, their_unit, lacks_scale, our_one_angle & ~their_one_angle, frames_ptr, valid_ptr)


@BACKEND.forward(comparable_frames, accepts=lambda theirs, **_: len(theirs) > 0)
def forward(ours: Tensor, our_valid: Tensor, theirs: Tensor, their_valid: Tensor) -> Comparable:
    found = comparable_frames.like(ours=ours, our_valid=our_valid, theirs=theirs, their_valid=their_valid)
    _compare[len(found.ours)](
        ours_ptr=ours,
        our_valid_ptr=our_valid,
        theirs_ptr=theirs,
        their_valid_ptr=their_valid,
        new_ours_ptr=found.ours,
        new_our_valid_ptr=found.our_valid,
        new_theirs_ptr=found.theirs,
        new_their_valid_ptr=found.their_valid,
        new_lacking_ptr=found.lacking,
        rows=ours.shape[1],
        columns=theirs.shape[1],
        our_step=int(len(ours) > 1),
        their_step=int(len(theirs) > 1),
        our_fields=ours.shape[2:].numel(),
        their_fields=theirs.shape[2:].numel(),
    )
    return found

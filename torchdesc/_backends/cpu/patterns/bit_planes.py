"""The histogram of ``riu2`` patterns without a label for any pixel.

Each sample's comparisons are packed into a plane of bits, one for each pixel. Counting arcs and ones is then logic on
whole planes, hundreds of pixels in an instruction, and a bin is the number of set bits in a plane.
"""

import functools
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import rings
from torchdesc._backends.cpu.patterns.rings import Bands, FlatRing, bounded_difference, locate_band
from torchdesc._backends.cpu.shared.lanes import as_bits, fma, like, load, popcount
from torchdesc._backends.cpu.shared.runtime import ZERO, Array, helper, kernel, pasted
from torchdesc._backends.cpu.shared.teamwork import Progress, atomic_add, next_jobs

# The pixels that are compared at once, whose bits fill a word of a plane.
_WORD = 32
# After the binary digits of each pixel's number of ones come these rows of the scratch.
_DIGITS = 6
_HAS_ARC, _IS_UNIFORM, _CARRY, _ROWS = range(_DIGITS, _DIGITS + 4)


class Planes(NamedTuple):
    """A thread's scratch: a plane for each sample, the plane of a band's labelled pixels, and some more.

    ``chosen`` is one of the spare rows, in words of 64 bits.
    """

    bits: Array
    counted: Array
    spare: Array
    chosen: Array


@functools.lru_cache
def _labelled_plane(bands: Bands) -> Array:
    is_counted = np.zeros(-(-bands.rows * bands.width // 64) * 64, bool)
    is_counted[: bands.rows * bands.width].reshape(bands.rows, -1)[:, : bands.width - 2 * bands.margin] = True
    return np.packbits(is_counted, bitorder="little").view(np.uint32)


def new_planes(bands: Bands, points: int) -> Planes:
    counted = _labelled_plane(bands)
    spare = np.empty((_ROWS, len(counted)), np.uint32)
    return Planes(np.empty((points, len(counted)), np.uint32), counted, spare, spare[_CARRY].view(np.uint64))


@kernel
def _exact_bits(
    data: Array,  # (N·H·W,)
    start: int,
    count: int,
    offsets: Array,  # (4,)
    shares: Array,  # (4,)
    eps: float,
) -> int:
    """For a few pixels, whether the sample could reach the centre in exact arithmetic."""
    weights = rings.four_of(shares)
    bits = 0
    for bit in range(count):
        at = start + bit
        corners = data[at + offsets[0]], data[at + offsets[1]], data[at + offsets[2]], data[at + offsets[3]]
        difference, highest = bounded_difference(corners, data[at], weights, eps)
        bits |= int((difference if rings.is_one_pixel(shares) else highest) >= 0) << bit
    return bits


@helper
def _compare(
    data: Array, start: int, length: int, offsets: Array, shares: Array, eps: float, doubt: float, plane: Array
) -> None:
    """One sample's plane. The centre's part of the rounding bound nearly always decides, so only that is computed."""
    a, b, c, d = rings.four_of(offsets)
    wa, wb, wc, wd = rings.four_of(shares)
    words = length // _WORD
    if rings.is_one_pixel(shares):
        for word in range(words):
            gap = load(data, start + word * _WORD + a, _WORD) - load(data, start + word * _WORD, _WORD)
            plane[word] = as_bits(gap >= like(0, gap))
    else:
        for word in range(words):
            at = start + word * _WORD
            centre = load(data, at, _WORD)
            difference = (load(data, at + a, _WORD) - centre) * like(wa, centre)
            difference = fma(load(data, at + b, _WORD) - centre, like(wb, centre), difference)
            difference = fma(load(data, at + c, _WORD) - centre, like(wc, centre), difference)
            difference = fma(load(data, at + d, _WORD) - centre, like(wd, centre), difference)
            bound = fma(abs(centre), like(eps, centre), difference)
            sure = as_bits(bound >= like(0, bound))
            is_decided = sure == as_bits(bound >= like(-doubt, bound))
            plane[word] = sure if is_decided else _exact_bits(data, at, _WORD, offsets, shares, eps)
    if length % _WORD:
        plane[words] = _exact_bits(data, start + words * _WORD, length % _WORD, offsets, shares, eps)


@helper
def _count_ones_and_arcs(planes: Planes, words: int, digits: int) -> None:
    """Fills the digits, and clears the pixels that have a second arc of ones in the row ``_IS_UNIFORM``."""
    bits, spare = planes.bits, planes.spare
    has_arc = spare[_HAS_ARC]
    is_uniform = spare[_IS_UNIFORM]
    carry = spare[_CARRY]
    for point in range(len(bits)):
        own = bits[point]
        before = bits[point - 1 if point else len(bits) - 1]
        for i in range(words):
            starts = own[i] & ~before[i]
            is_uniform[i] &= ~(has_arc[i] & starts)
            has_arc[i] |= starts
            carry[i] = own[i]
        for digit in range(digits):
            row = spare[digit]
            for i in range(words):
                row[i], carry[i] = row[i] ^ carry[i], row[i] & carry[i]


@pasted
def _count_band(data: Array, bands: Bands, job: int, ring: FlatRing, planes: Planes, counts: Array) -> None:
    """Adds a band's histogram to its image's row of ``counts``, which other threads add to as well."""
    points = len(ring.offsets)
    spare = planes.spare
    digits = 1
    while 1 << digits <= points:
        digits += 1
    image, _, rows, start, length = locate_band(bands, job)
    words = (length + _WORD - 1) // _WORD
    doubt = rings.rounding_doubt(data, start, length, ring)
    for point in range(points):
        _compare(data, start, length, ring.offsets[point], ring.weights[point], ring.eps, doubt, planes.bits[point])
    for row in range(_ROWS):
        for i in range(words):
            spare[row, i] = planes.counted[i] if row == _IS_UNIFORM else 0
    spare[_IS_UNIFORM, words - 1] &= (1 << (length - (words - 1) * _WORD)) - 1
    _count_ones_and_arcs(planes, words, digits)

    rest = rows * (bands.width - 2 * bands.margin)
    chosen = spare[_CARRY]
    is_uniform = spare[_IS_UNIFORM]
    for ones in range(points + 1):
        for i in range(words):
            chosen[i] = is_uniform[i]
        for digit in range(digits):
            digit_row = spare[digit]
            flip = np.uint32(0 if ones >> digit & 1 else 0xFFFFFFFF)
            for i in range(words):
                chosen[i] &= digit_row[i] ^ flip
        for i in range(words, len(chosen)):
            chosen[i] = 0
        total = 0
        for i in range(len(planes.chosen)):
            total += int(np.int64(popcount(planes.chosen[i])))
        atomic_add(counts[image], ones, total)
        rest -= total
    atomic_add(counts[image], points + 1, rest)


@kernel
def count_uniform(
    data: Array,  # (N·H·W,)
    bands: Bands,
    jobs: int,
    ring: FlatRing,
    planes: Planes,
    counts: Array,  # (N,P+2) zeros in int64
    progress: Progress,
) -> None:
    """A job is a band. The whole work is so short that the threads claim their jobs here, and not from Python."""
    job, stop = next_jobs(progress, ZERO, jobs, 1, ZERO)
    while job < stop:
        _count_band(data, bands, job, ring, planes, counts)
        job, stop = next_jobs(progress, ZERO, jobs, 1, stop - job)

"""The histogram of ``riu2`` patterns without a label for any pixel.

Each sample's comparisons are packed into a plane of bits, one for each pixel. Counting arcs and ones is then logic on
whole planes, 256 pixels in an instruction, and a bin is the number of set bits in a plane.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import at_least_bits, fma, like, load, magnitude, popcount
from torchdesc._backends.cpu.shared.rings import Bands, FlatRing, bounded_difference, locate_band
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._primitives.shared.rings import slack

_WORD = 32
_slack = helper(slack)
# After the binary digits of each pixel's number of ones come these rows of the scratch.
_DIGITS = 6
_HAS_ARC, _IS_UNIFORM, _CARRY, _ROWS = range(_DIGITS, _DIGITS + 4)


class Planes(NamedTuple):
    """A thread's scratch: a plane for each sample, the plane of a band's labelled pixels, and some more."""

    bits: Array
    counted: Array
    spare: Array


@functools.lru_cache
def _labelled_plane(bands: Bands) -> Array:
    is_counted = np.zeros(-(-bands.rows * bands.width // _WORD) * _WORD, bool)
    is_counted[: bands.rows * bands.width].reshape(bands.rows, -1)[:, : bands.width - 2 * bands.margin] = True
    return np.packbits(is_counted, bitorder="little").view("<u4")


def new_planes(bands: Bands, points: int) -> Planes:
    counted = _labelled_plane(bands)
    return Planes(np.empty((points, len(counted)), np.uint32), counted, np.empty((_ROWS, len(counted)), np.uint32))


@helper
def _corner(data: Array, at: int, share: float, centre: Any, difference: Any, spread: Any) -> tuple[Any, Any]:
    gap = load(data, at, _WORD) - centre
    return fma(gap, like(share, gap), difference), fma(magnitude(gap), like(share, gap), spread)


@helper
def _compare(data: Array, start: int, length: int, offsets: Array, shares: Array, eps: float, plane: Array) -> None:
    """One sample's plane: whether it could reach the centre in exact arithmetic, as in ``bounded_difference``."""
    a, b, c, d = offsets[0], offsets[1], offsets[2], offsets[3]
    wa, wb, wc, wd = shares[0], shares[1], shares[2], shares[3]
    is_pixel, whole_words = wb == 0 and wc == 0, length // _WORD
    for word in range(whole_words if is_pixel else 0):
        gap = load(data, start + word * _WORD + a, _WORD) - load(data, start + word * _WORD, _WORD)
        plane[word] = at_least_bits(gap, like(0, gap))
    for word in range(0 if is_pixel else whole_words):
        at = start + word * _WORD
        centre = load(data, at, _WORD)
        gap = load(data, at + a, _WORD) - centre
        difference, spread = _corner(data, at + b, wb, centre, gap * like(wa, gap), magnitude(gap) * like(wa, gap))
        difference, spread = _corner(data, at + c, wc, centre, difference, spread)
        difference, spread = _corner(data, at + d, wd, centre, difference, spread)
        highest = fma(fma(spread, like(_slack(eps), gap), magnitude(centre)), like(eps, gap), difference)
        plane[word] = at_least_bits(highest, like(0, gap))
    last = 0
    for bit in range(length % _WORD):
        at = start + whole_words * _WORD + bit
        corners = data[at + a], data[at + b], data[at + c], data[at + d]
        bounds = bounded_difference(corners, data[at], (wa, wb, wc, wd), eps)
        last |= int((bounds[0] if is_pixel else bounds[1]) >= 0) << bit
    if length % _WORD:
        plane[whole_words] = last


@helper
def _count_ones_and_arcs(planes: Planes, words: int, digits: int) -> None:
    """Fills the digits, and clears the pixels that have a second arc of ones in the row ``_IS_UNIFORM``."""
    bits, _, spare = planes
    has_arc, is_uniform, carry = spare[_HAS_ARC], spare[_IS_UNIFORM], spare[_CARRY]
    for point in range(len(bits)):
        own, before = bits[point], bits[point - 1 if point else len(bits) - 1]
        for i in range(words):
            starts = own[i] & ~before[i]
            is_uniform[i] &= ~(has_arc[i] & starts)
            has_arc[i] |= starts
            carry[i] = own[i]
        for digit in range(digits):
            row = spare[digit]
            for i in range(words):
                row[i], carry[i] = row[i] ^ carry[i], row[i] & carry[i]


@kernel
def count_uniform(
    data: Array, bands: Bands, ring: FlatRing, planes: Planes, sums: Array, first: int, stop: int
) -> None:
    """Adds the histograms of some bands to the rows of their images, of which the first band's is the first."""
    points, origin, spare = len(ring.offsets), locate_band(bands, first)[0], planes.spare
    digits = 1
    while 1 << digits <= points:
        digits += 1
    for job in range(first, stop):
        image, _, rows, start, length = locate_band(bands, job)
        words = (length + _WORD - 1) // _WORD
        for point in range(points):
            _compare(data, start, length, ring.offsets[point], ring.weights[point], ring.eps, planes.bits[point])
        for row in range(_ROWS):
            for i in range(words):
                spare[row, i] = planes.counted[i] if row == _IS_UNIFORM else 0
        spare[_IS_UNIFORM, words - 1] &= (1 << (length - (words - 1) * _WORD)) - 1
        _count_ones_and_arcs(planes, words, digits)

        rest, chosen, is_uniform = rows * (bands.width - 2 * bands.margin), spare[_CARRY], spare[_IS_UNIFORM]
        for ones in range(points + 1):
            for i in range(words):
                chosen[i] = is_uniform[i]
            for digit in range(digits):
                digit_row, flip = spare[digit], np.uint32(0 if ones >> digit & 1 else 0xFFFFFFFF)
                for i in range(words):
                    chosen[i] &= digit_row[i] ^ flip
            total = np.int32(0)
            for i in range(words):
                total = np.int32(total + np.int32(popcount(chosen[i])))
            sums[image - origin, ones] += total
            rest -= total
        sums[image - origin, points + 1] += rest

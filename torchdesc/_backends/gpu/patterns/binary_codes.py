"""Going through the codes of a soft binary pattern by running products, with about one product for each code.

``ones`` and ``zeros`` hold each bit's chances. Backward, each function returns two sums for every bit, of the codes'
chances times their gradients: over the codes in which the bit is one, and over those in which it is zero.
"""

import triton.language as tl

from torchdesc._backends.gpu.patterns.soft_labels import get, put
from torchdesc._backends.gpu.shared.registers import added, repeated
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles

# The chances of all values of so many low bits stay in registers, while a loop goes through the other bits.
_LOW_BITS = fixed(4)


@helper
def _product(values: Tiles) -> Tile:
    product = values[0]
    for index in tl.static_range(1, len(values)):
        product *= values[index]
    return product


@helper
def _rotated(values: Tiles) -> Tiles:
    """The last value comes first. Rotating the registers lets one piece of code serve every start of an arc."""
    return values[len(values) - 1 :] + values[: len(values) - 1]


@helper
def _arcs(ones: Tiles, zeros: Tiles, head: Tile) -> Tiles:
    """``head`` times the chance of each code that has ones in its first 1, 2, ... bits and then at least one zero."""
    POINTS: tl.constexpr = len(ones)
    tails: Tiles = (zeros[POINTS - 1],)
    for count in tl.static_range(1, POINTS - 1):
        tails += (tails[count - 1] * zeros[POINTS - 1 - count],)
    arcs: Tiles = ()
    for length in tl.static_range(1, POINTS):
        head *= ones[length - 1]
        arcs += (head * tails[POINTS - 1 - length],)
    return arcs


@helper
def uniform_codes(
    ones: Tiles, zeros: Tiles, votes: Tile, to: Tiles, bins: Int, FOLDED: tl.constexpr, MAP: tl.constexpr
) -> None:
    """The labels of ``u2``; or if ``FOLDED`` those of ``riu2``, which add up the rotations of an arc."""
    POINTS: tl.constexpr = len(ones)
    none, every = votes * _product(zeros), votes * _product(ones)
    by_length = repeated(tl.full(votes.shape, 0, tl.float32), POINTS - 1)
    rest = votes - none - every
    for rotation in range(POINTS):
        arcs = _arcs(ones, zeros, votes)
        for index in tl.static_range(POINTS - 1):
            rest -= arcs[index]
            if not FOLDED:
                put(to, 1 + index * POINTS + rotation, arcs[index], False, MAP)
        by_length = added(by_length, arcs)
        ones, zeros = _rotated(ones), _rotated(zeros)
    if FOLDED:
        for index in tl.static_range(POINTS - 1):
            put(to, 1 + index, by_length[index], False, MAP)
    put(to, 0, none, False, MAP)
    put(to, bins - 2, every, False, MAP)
    # Rounding may leave the rest just beyond zero, on the side away from the vote.
    put(to, bins - 1, tl.where((rest < 0) != (votes < 0), 0.0, rest), False, MAP)


@helper
def uniform_codes_backward(
    ones: Tiles, zeros: Tiles, source: Tiles, bins: Int, FOLDED: tl.constexpr, MAP: tl.constexpr
) -> tuple[Tiles, Tiles]:
    """What a uniform code gains, the last label loses, so that label's gradient is taken off every other."""
    POINTS: tl.constexpr = len(ones)
    d_rest = get(source, bins - 1, MAP)
    with_one = repeated(_product(ones) * (get(source, bins - 2, MAP) - d_rest), POINTS)
    with_zero = repeated(_product(zeros) * (get(source, 0, MAP) - d_rest), POINTS)
    zero = tl.full(ones[0].shape, 0, tl.float32)
    for rotation in range(POINTS):
        arcs = _arcs(ones, zeros, zero + 1)
        terms: Tiles = ()
        for index in tl.static_range(POINTS - 1):
            label = 1 + index if FOLDED else 1 + index * POINTS + rotation
            terms += (arcs[index] * (get(source, label, MAP) - d_rest),)
        # Bit j is one in the arcs that are longer than j, and zero in the others.
        longer: Tiles = (zero,)
        shorter: Tiles = (zero,)
        for index in tl.static_range(POINTS - 1):
            from_here = (longer[0] + terms[POINTS - 2 - index],)
            longer = from_here + longer
            shorter += (shorter[index] + terms[index],)
        with_one, with_zero = _rotated(added(with_one, longer)), _rotated(added(with_zero, shorter))
        ones, zeros = _rotated(ones), _rotated(zeros)
    return with_one, with_zero


@helper
def _low_codes(ones: Tiles, zeros: Tiles, factor: Tile, BITS: tl.constexpr) -> Tiles:
    """``factor`` times the chance of each value of the first bits."""
    codes: Tiles = (factor,)
    for bit in tl.static_range(BITS):
        with_zero: Tiles = ()
        with_one: Tiles = ()
        for code in tl.static_range(len(codes)):
            with_zero += (codes[code] * zeros[bit],)
            with_one += (codes[code] * ones[bit],)
        codes = with_zero + with_one
    return codes


@helper
def _high_code(ones: Tiles, zeros: Tiles, code: Int, FIRST: tl.constexpr) -> Tile:
    """The chance that the bits from ``FIRST`` on are those of ``code``."""
    chance = tl.full(ones[0].shape, 1, tl.float32)
    for bit in tl.static_range(FIRST, len(ones)):
        chance *= tl.where((code >> bit) & 1 == 1, ones[bit], zeros[bit])
    return chance


@helper
def all_codes(
    ones: Tiles, zeros: Tiles, votes: Tile, to: Tiles, table_ptr: Pointer, FOLDED: tl.constexpr, MAP: tl.constexpr
) -> None:
    """The labels of ``none``; or if ``FOLDED`` those that ``table`` gives to the codes."""
    BITS: tl.constexpr = len(ones) if len(ones) < _LOW_BITS else _LOW_BITS
    low = _low_codes(ones, zeros, votes, BITS)
    for first in range(0, 1 << len(ones), 1 << BITS):
        high = _high_code(ones, zeros, first, BITS)
        for code in tl.static_range(len(low)):
            put(to, tl.load(table_ptr + first + code) if FOLDED else first + code, high * low[code], FOLDED, MAP)


@helper
def all_codes_backward(
    ones: Tiles, zeros: Tiles, source: Tiles, table_ptr: Pointer, FOLDED: tl.constexpr, MAP: tl.constexpr
) -> tuple[Tiles, Tiles]:
    """The terms are first summed by their low bits and by their high bits, and only those sums are sorted by bit."""
    BITS: tl.constexpr = len(ones) if len(ones) < _LOW_BITS else _LOW_BITS
    zero = tl.full(ones[0].shape, 0, tl.float32)
    low = _low_codes(ones, zeros, zero + 1, BITS)
    by_low = repeated(zero, len(low))
    high_ones, high_zeros = repeated(zero, len(ones)), repeated(zero, len(ones))
    for first in range(0, 1 << len(ones), 1 << BITS):
        high = _high_code(ones, zeros, first, BITS)
        terms: Tiles = ()
        total = zero
        for code in tl.static_range(len(low)):
            given = get(source, tl.load(table_ptr + first + code) if FOLDED else first + code, MAP)
            terms += (high * given,)
            total += low[code] * terms[code]
        by_low = added(by_low, terms)
        to_ones: Tiles = ()
        to_zeros: Tiles = ()
        for bit in tl.static_range(len(ones)):
            to_ones += (tl.where((first >> bit) & 1 == 1, total, 0.0),)
            to_zeros += (tl.where((first >> bit) & 1 == 1, 0.0, total),)
        high_ones, high_zeros = added(high_ones, to_ones), added(high_zeros, to_zeros)
    low_ones: Tiles = ()
    low_zeros: Tiles = ()
    for bit in tl.static_range(BITS):
        with_one, with_zero = zero, zero
        for code in tl.static_range(len(low)):
            if (code >> bit) & 1:
                with_one += by_low[code] * low[code]
            else:
                with_zero += by_low[code] * low[code]
        low_ones += (with_one,)
        low_zeros += (with_zero,)
    return low_ones + high_ones[BITS:], low_zeros + high_zeros[BITS:]

"""What one launch did, and what that would cost.

Costs count machine instructions. ptxas tells which line of PTX each one comes from. It is taken to run as often as
that line, or as its neighbours if it was moved out of a loop. For this, ptxas is told to unroll nothing, and the slow
paths of exact division and square root are left out. A launch takes ``Card.launch`` plus the longest of:

    issue    all instructions
    alu      integer, logic, comparison and selection
    fma      float arithmetic and integer products
    special  reciprocals, roots, exponentials, conversions and bit counts
    l1       passes of 128 bytes through L1 and shared memory, with bank conflicts, and shuffles
    l2       sectors of 32 bytes that a block reads for the first time, stores or adds to
    atomic   atomic sectors, again for each lane that repeats an address; or those of the busiest sector
    dram     distinct sectors read, plus those written, as if L2 kept nothing between launches
    latency  the longest block, or all blocks shared among as many as fit the card at once

The first five are those of an SM that gets the most blocks. All are peak rates that overlap perfectly, so expect a card
to take longer. Nothing here has been held to a real one.
"""

import collections
import math
from dataclasses import dataclass, field
from typing import Any

from gpu_model.cards import A100, Card


@dataclass
class Launch:
    """What one launch did.

    Attributes:
        kernel: its file and function.
        constants: its ``tl.constexpr`` arguments.
        counts: ``ptx`` and ``issue`` are warp instructions before and after ptxas. The latter are also counted as
            ``alu``, ``fma``, ``special``, ``exchange`` (shuffles and shared memory) and ``barrier``. ``load_sectors``,
            ``store_sectors`` and ``atomic_sectors`` are what warps request, and ``collisions`` what atomics repeat.
            ``longest_block`` and ``block_clocks`` are the most and the sum of the blocks' clocks, each alone on an SM.
        lines: the counts that add up, for each line of the source.
        spilled: bytes for each thread. Spills count as instructions, but not as traffic.
    """

    kernel: str
    constants: dict[str, Any]
    blocks: int
    warps: int
    registers: int
    spilled: int
    shared: int
    counts: collections.Counter[str]
    lines: dict[str, collections.Counter[str]] = field(repr=False)

    def resident(self, card: Card = A100) -> int:
        """How many blocks fit one SM."""
        by_registers = card.registers // 4 // (math.ceil(self.registers / 8) * 8 * 32) * 4 // self.warps
        return max(min(card.blocks, card.warps // self.warps, by_registers, card.shared // (self.shared + 1024)), 1)

    def bounds(self, card: Card = A100) -> dict[str, float]:
        """The seconds that each resource needs."""
        counts, busiest_share = self.counts, math.ceil(self.blocks / card.sms) / self.blocks
        clocks = {name: counts[name] * busiest_share / rate for name, rate in card.per_sm.items()} | {
            "l2": counts["l2"] / card.l2,
            "atomic": max((counts["atomic_sectors"] + counts["collisions"]) / card.atomic, counts["hottest_sector"]),
            "latency": max(counts["longest_block"], counts["block_clocks"] / (card.sms * self.resident(card))),
        }
        seconds = {name: value / card.hertz for name, value in clocks.items()}
        return seconds | {"dram": 32 * counts["distinct_sectors"] / card.bytes_per_second}

    def seconds(self, card: Card = A100) -> float:
        return card.launch + max(self.bounds(card).values())

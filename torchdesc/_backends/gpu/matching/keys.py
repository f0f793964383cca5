"""A distance above a slot, in one 64-bit key.

The least key is the nearest, with ties going to the lowest slot, whatever the order in which programs run.
"""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Tile

LAST_KEY = 2**63 - 1
NOBODY = fixed(LAST_KEY)


@helper
def key_of(distance: Tile, slot: Tile) -> Tile:
    """Floats that are not negative have the order of their bits."""
    return tl.where(distance < INF, (distance.to(tl.int32, bitcast=True).to(tl.int64) << 32) | slot, NOBODY)


@helper
def slot_of(key: Tile) -> Tile:
    """-1 for ``NOBODY``."""
    return tl.where(key == NOBODY, -1, key & 0xFFFFFFFF)

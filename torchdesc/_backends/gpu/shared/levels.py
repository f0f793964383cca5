"""Finding a level of the scale space from inside a kernel."""

from typing import Any

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import Pointer, Tile, helper
from torchdesc._base.layout import Layout


def has_small_levels(layout: Layout, **_: Any) -> bool:
    """Whether offsets within one level fit 32 bits."""
    return layout.octaves[0].area < 2**30


@helper
def address_of(table: Pointer, level: Tile) -> tuple[Tile, Tile, Tile]:
    """Start, height and width from :meth:`Layout.address_table`; zeros for ``UNUSED``."""
    row, used = table + 3 * level, level >= 0
    return tl.load(row, used, 0), tl.load(row + 1, used, 0).to(tl.int32), tl.load(row + 2, used, 0).to(tl.int32)

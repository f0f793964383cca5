"""The types of a kernel's arguments and values.

Triton knows one type of tensor. The names tell a reader what a value is: a ``Pointer``, whose name ends in ``_ptr``, is
an address or a tile of them, and ``Tiles`` is a tuple that the compiler unrolls.
"""

from typing import TypeAlias

import triton.language as tl

Pointer: TypeAlias = tl.tensor
Tile: TypeAlias = tl.tensor
Tiles: TypeAlias = tl.tuple
Int: TypeAlias = tl.int32
Long: TypeAlias = tl.int64
Float: TypeAlias = tl.float32

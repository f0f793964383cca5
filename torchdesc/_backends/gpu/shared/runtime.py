"""Declaring and launching Triton kernels, so that no size recompiles them and every device rounds alike."""

import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdesc._backends.backend import Backend

Pointer: TypeAlias = tl.tensor
Tile: TypeAlias = tl.tensor
Tiles: TypeAlias = tl.tuple
Int: TypeAlias = tl.int32
Long: TypeAlias = tl.int64
Float: TypeAlias = tl.float32

INTERPRETED = bool(triton.knobs.runtime.interpret)
BACKEND = Backend(
    "triton", devices=("cuda", "cpu") if INTERPRETED else ("cuda",), dtypes=(torch.float32,), checks_itself=True
)

# The interpreter keeps its state in globals.
_interpreter = threading.Lock()


def kernel(function: Callable[..., None]) -> Any:
    """Triton would compile anew for each argument that is one, or a multiple of sixteen, or aligned."""
    varying = [
        name
        for name, kind in inspect.get_annotations(function).items()
        if kind is not tl.constexpr and name != "return"
    ]
    return triton.jit(function, do_not_specialize=varying)


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call. The interpreter would spend milliseconds on entering a ``triton.jit``."""
    return function if INTERPRETED else triton.jit(function)


def fixed(value: float) -> Any:
    """A global that kernels may read."""
    return value if INTERPRETED else tl.constexpr(value)


def launch(function: Any, programs: int, *pointers: Tensor, **arguments: Any) -> None:
    """Run on the first tensor's device and its current stream. Only what a kernel writes as ``fma`` is fused."""
    if programs == 0:
        return
    if INTERPRETED:
        with _interpreter, np.errstate(all="ignore"):
            function[(programs,)](*pointers, **arguments)
        return
    with torch.cuda.device(pointers[0].get_device()):
        function[(programs,)](*pointers, **arguments, enable_fp_fusion=False, num_stages=1)


def blocks(count: int, block: int) -> int:
    return -(-count // block)


def padded(count: int, least: int = 1) -> int:
    """The side of a tile that holds ``count``: a power of two."""
    return max(1 << (count - 1).bit_length(), least)


@helper
def own_block(count: Int, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """Where each item has ``blocks(count, BLOCK)`` programs: this one's item, in 64 bits, and its indices in that."""
    parts = (count + BLOCK - 1) // BLOCK
    return (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts * BLOCK + tl.arange(0, BLOCK)

"""Rounding subnormal results to zero, for the length of a kernel.

Soft LIOP and the soft patterns multiply chances that are each nearly zero. Intel's processors are so slow with products
that underflow that these kernels would take up to three times as long. The mode belongs to the thread, and only x86's
is changed.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchdesc._backends.cpu.shared.runtime import helper

_FLUSH_TO_ZERO = 1 << 15


def _move_mode(builder: Any, instruction: str, mode: Any) -> Any:
    """x86 reads and writes the mode through memory. Returns what that memory holds afterwards."""
    place = cgutils.alloca_once_value(builder, mode)
    if builder.module.triple.startswith("x86_64"):
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])
    return builder.load(place)


@intrinsic
def _get_mode(typing: Any) -> Any:
    return types.int32(), lambda context, builder, *_: _move_mode(builder, "stmxcsr", cgutils.int32_t(0))


@intrinsic
def set_mode(typing: Any, mode: Any) -> Any:
    return types.int32(types.int32), lambda context, builder, _, arguments: _move_mode(builder, "ldmxcsr", *arguments)


@helper
def start_flushing() -> int:
    """Returns the mode so far. The kernel must give it to :func:`set_mode` before it returns."""
    mode: int = _get_mode()
    set_mode(mode | _FLUSH_TO_ZERO)
    return mode

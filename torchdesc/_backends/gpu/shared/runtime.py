"""Declaring and launching Triton kernels, so that no size recompiles them and every device rounds alike."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.compiler.errors import CompilationError
from triton.runtime.errors import OutOfResources, PTXASError

from torchdesc._backends.backend import Backend
from torchdesc._backends.gpu.shared.toolchain import missing_tools
from torchdesc._compat.failures import describe, frames_of, reraise_callers_exception


def _is_lasting(error: Exception) -> bool:
    """Whether a kernel does not compile or fit. A failed pass raises a plain ``RuntimeError``, so its place tells."""
    places = [(frame.f_globals.get("__name__"), frame.f_code.co_name) for frame in frames_of(error)]
    is_from_a_pass = isinstance(error, RuntimeError) and ("triton.compiler.compiler", "compile") in places
    return is_from_a_pass or isinstance(error, (CompilationError, OutOfResources, PTXASError))


INTERPRETED = bool(triton.knobs.runtime.interpret)
BACKEND = Backend(
    "triton",
    devices=("cuda", "cpu") if INTERPRETED else ("cuda",),
    dtypes=(torch.float32,),
    checks_itself=True,
    is_lasting=_is_lasting,
)
if not INTERPRETED:
    BACKEND.missing_tools = missing_tools

# The interpreter keeps its state in globals.
_interpreter = threading.Lock()
# Why a variant did not compile or fit. Triton itself would spend seconds on failing again in every call.
_unusable: dict[tuple[Any, ...], str] = {}


class Kernel:
    """Launched as ``kernel[programs](**arguments)``, on the device of its first argument and that one's current stream.

    Attributes:
        warps: of each program, unless a launch passes ``num_warps``.
        fuses: whether the compiler may fuse any multiply-add. Otherwise only what is written as ``fma`` is fused, so
            that comparisons come out as in the definitions.
    """

    def __init__(self, function: Callable[..., None], warps: int, fuses: bool) -> None:
        # Triton would compile anew for each argument that is one, or a multiple of sixteen, or aligned.
        kinds = inspect.get_annotations(function)
        varying = [name for name, kind in kinds.items() if kind is not tl.constexpr and name != "return"]
        self._function = triton.jit(function, do_not_specialize=varying)
        self._options = {"num_warps": warps, "enable_fp_fusion": fuses, "num_stages": 1}

    def __getitem__(self, programs: int) -> Callable[..., None]:
        return functools.partial(_launch_if_usable, self._function, programs, **self._options)


def kernel(function: Callable[..., None] | None = None, *, warps: int = 4, fuses: bool = False) -> Any:
    """Makes a :class:`Kernel`, as ``@kernel`` or with options as ``@kernel(warps=1)``."""
    return Kernel(function, warps, fuses) if function else functools.partial(Kernel, warps=warps, fuses=fuses)


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call. The interpreter would spend milliseconds on entering a ``triton.jit``."""
    return function if INTERPRETED else triton.jit(function)


# Marks a global that kernels may read, or a constant that one passes to a helper. The interpreter needs no mark.
fixed: Callable[[Any], Any] = (lambda value: value) if INTERPRETED else tl.constexpr


def _launch_if_usable(function: Any, programs: int, /, **arguments: Any) -> None:
    if programs == 0:
        return
    if _unusable and (cause := _unusable.get(_variant(function, arguments))):
        raise RuntimeError(cause)
    try:
        _launch(function, programs, arguments)
    except Exception as error:
        reraise_callers_exception(error)
        if _is_lasting(error):
            _unusable[_variant(function, arguments)] = describe(error)
        raise


def _variant(function: Any, arguments: dict[str, Any]) -> tuple[Any, ...]:
    """What Triton compiles anew for: the kernel, the device, the constants and the number of warps."""
    kinds = inspect.get_annotations(function.fn)
    constants = [(name, value) for name, value in arguments.items() if kinds.get(name, tl.constexpr) is tl.constexpr]
    return function.fn, arguments[function.arg_names[0]].device, repr(constants)


def _launch(function: Any, programs: int, arguments: dict[str, Any]) -> None:
    if INTERPRETED:
        with _interpreter, np.errstate(all="ignore"):
            function[(programs,)](**arguments)
        return
    # Triton binds arguments faster by position.
    options = dict(arguments)
    values = [options.pop(name) for name in function.arg_names]
    with torch.cuda.device(values[0].get_device()):
        function[(programs,)](*values, **options)
    # Triton would compare every global constant with its first value in each launch. Ours never change.
    function.used_global_vals = {}


def start_gradient(values: Tensor) -> Tensor:
    """Zeros for a kernel to add to, with the NaNs that ``showing_divergence`` asks for. It costs no extra launch."""
    return values * 0

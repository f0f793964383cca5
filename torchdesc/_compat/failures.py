"""Telling a library's failure, which the package works around, from the caller's own exception, which must pass."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from types import FrameType

# Whose classes of exception can mean that a compiler, a driver or a decoder has failed.
_LIBRARIES = {
    *sys.stdlib_module_names,
    *("torchdesc", "torch", "numpy", "numba", "llvmlite", "triton"),
    *("PIL", "tifffile", "imagecodecs", "pi_heif", "pillow_heif"),
}


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and those that compilers have wrapped in it."""
    while error is not None:
        yield error
        # An unwrapped exception's context may be one that the caller is still handling, and has no part in this.
        is_wrapper = type(error).__module__.startswith(("numba", "triton"))
        error = error.__cause__ or (error.__context__ if is_wrapper else None)


def _is_signal_handler(frame: FrameType) -> bool:
    """Python passes a handler the frame that it interrupted, by name or among ``*args``."""
    values = [item for value in frame.f_locals.values() for item in (value if type(value) is tuple else [value])]
    return frame.f_back is not None and any(value is frame.f_back for value in values)


def frames_of(error: BaseException) -> list[FrameType]:
    return [frame for frame, _ in traceback.walk_tb(error.__traceback__)]


def reraise_callers_exception(error: BaseException) -> None:
    """Raises the caller's own exception if this is one, or wraps one. A worker's time limit is the usual case."""
    for link in _chain(error):
        is_foreign = type(link).__module__.partition(".")[0] not in _LIBRARIES
        if is_foreign or type(link) is TimeoutError or any(map(_is_signal_handler, frames_of(link))):
            raise link


@contextlib.contextmanager
def ignoring_failures() -> Iterator[None]:
    """As ``contextlib.suppress(Exception)``, except for the caller's own exceptions."""
    try:
        yield
    except Exception as error:
        reraise_callers_exception(error)


def describe(error: BaseException) -> str:
    """One line that names the cause."""
    while error.__cause__ is not None:  # The compiler wraps the reason once for each call.
        error = error.__cause__
    lines = str(error).strip().splitlines() or [""]
    # The assembler's report ends with the command that ran it. Its cause is its first complaint.
    complaints = [line for line in lines if line.startswith("ptxas")]
    cause = " ".join(complaints[0].rpartition(";")[2].split()) if complaints else lines[-1]
    return f"{type(error).__name__}: {cause}"

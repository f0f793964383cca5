"""Telling the user, once, why a first call takes so long."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

_PATIENCE_SECONDS = 2.0
_MESSAGE = (
    "torchdesc is compiling its kernels, which may take a minute. "
    "Later runs load them from a cache, which `torchdesc compile` fills in advance."
)


def _is_watched() -> bool:
    """Whether a person sees the error stream, in a terminal or a notebook."""
    with contextlib.suppress(AttributeError, ValueError):  # It may be None, or closed.
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@dataclass
class CompileNotice:
    """Adds up the time of compilations, which may lie inside each other. It needs no thread, so forking stays safe."""

    is_due: bool = True
    seconds: float = 0.0
    running: int = 0
    last_event: float = 0.0

    def begin(self) -> None:
        self._count_time()
        self.running += 1

    def end(self) -> None:
        self._count_time()
        self.running -= 1

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self.begin()
        try:
            yield
        finally:
            self.end()

    def _count_time(self) -> None:
        now = time.monotonic()
        self.seconds += now - self.last_event if self.running else 0.0
        self.last_event = now
        if self.is_due and self.seconds >= _PATIENCE_SECONDS:
            self.is_due = False
            if _is_watched():
                print(_MESSAGE, file=sys.stderr, flush=True)
            else:
                logging.getLogger("torchdesc").info(_MESSAGE)


NOTICE = CompileNotice()

"""Keeping what one thread prints off the standard output. When its assembler fails, Triton prints all of the PTX."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

# Two threads that replaced the stream at once could restore it in the wrong order.
_replacing = threading.RLock()


class _ForOtherThreads:
    def __init__(self, stream: Any) -> None:
        self._stream, self._silenced = stream, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._silenced else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Other threads go on printing."""
    with _replacing:
        original = sys.stdout
        stand_in: Any = None if original is None else _ForOtherThreads(original)
        sys.stdout = stand_in
        try:
            yield
        finally:
            if sys.stdout is stand_in:  # Otherwise another thread has redirected it meanwhile.
                sys.stdout = original

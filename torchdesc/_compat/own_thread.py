"""Running one piece of work outside everything that PyTorch has set for the calling thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from torchdesc._compat.failures import reraise_callers_exception

_Result = TypeVar("_Result")


def in_own_thread(work: Callable[[], _Result]) -> _Result:
    """Waits for ``work``, and returns or raises what it does.

    A new thread is outside the caller's operator, autocast, and whatever else records or reroutes operations.
    An executor would refuse the work once the main thread has ended, so this starts a plain thread.
    """
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="torchdesc").start()
    except RuntimeError as error:  # Some versions of Python start no thread once the main one has ended.
        reraise_callers_exception(error)
        return work()
    return outcome.result()

"""Decoding in other processes, so that a decoder that crashes costs one file."""

import collections
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import torch

_Item = TypeVar("_Item")


class Crash(NamedTuple):
    cause: str


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _serve(function: Callable[[Any], Any], pipe: Any, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            pipe.send(function(pipe.recv()))


class _Worker(Generic[_Item]):
    """Has one item at a time, so it is known which one it died of."""

    def __init__(self, function: Callable[[_Item], Any]) -> None:
        self._function = function
        self._start()

    def _start(self) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._function, theirs, os.getpid()), daemon=True)
        self._process.start()
        theirs.close()

    def give(self, item: _Item) -> None:
        self.item = item
        with contextlib.suppress(OSError):  # Its death shows when the result is asked for.
            self._pipe.send(item)

    def result(self, may_retry: bool = True) -> Any:
        """A worker may be killed through no fault of its item, which therefore gets a second try."""
        try:
            return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            status = self._process.exitcode
        self.stop()
        self._start()
        if not may_retry:
            return Crash(signal.strsignal(-status) or "" if status < 0 else f"exit status {status}")
        self.give(self.item)
        return self.result(may_retry=False)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def in_workers(
    function: Callable[[_Item], Any], items: Iterable[_Item], count: int
) -> Generator[tuple[_Item, Any], None, None]:
    """Each item, in order, with its result or a :class:`Crash`. With no workers, this process does the work."""
    if count == 0:
        yield from ((item, function(item)) for item in items)
        return
    workers: collections.deque[_Worker[_Item]] = collections.deque()
    try:
        for item in items:
            if len(workers) < count:
                workers.append(_Worker(function))
                workers[-1].give(item)
                continue
            finished = workers[0].item, workers[0].result()
            workers[0].give(item)
            workers.rotate(-1)
            yield finished
        for worker in workers:
            yield worker.item, worker.result()
    finally:
        for worker in workers:
            worker.stop()

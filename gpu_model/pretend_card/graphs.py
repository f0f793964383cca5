"""CUDA graphs. ``device.cpp`` records PyTorch's operators, and Triton's launches are kept here, between them."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from typing import Any


class Graph:
    """Stands in for ``torch.cuda.CUDAGraph``."""

    def __init__(self) -> None:
        self.steps: list[Callable[[], object]] = []

    def replay(self) -> None:
        for step in self.steps:
            step()


class Recorder:
    """Fills one graph at a time."""

    def __init__(self, device: ctypes.CDLL) -> None:
        self._device = device
        self._graph: Graph | None = None
        self._operators_taken = 0

    def is_capturing(self) -> bool:
        return self._graph is not None

    @contextlib.contextmanager
    def capture(self, graph: Graph, *_: Any, **__: Any) -> Iterator[None]:
        """Stands in for ``torch.cuda.graph``, and raises at what that would refuse. Unlike that, it runs the block."""
        self._graph = graph
        self._device.set_capturing(True)
        try:
            yield
        finally:
            self._take_operators(graph)
            self._device.set_capturing(False)
            self._graph = None

    def note_launch(self, launch: Callable[[], object]) -> None:
        if self._graph is not None:
            self._take_operators(self._graph)
            self._graph.steps.append(launch)

    def _take_operators(self, graph: Graph) -> None:
        """Adds those that have been recorded since the last launch."""
        first = self._operators_taken
        stop = self._operators_taken = self._device.count_recorded()
        graph.steps.append(lambda: self._device.replay(first, stop))

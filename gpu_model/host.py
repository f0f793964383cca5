"""What a warm call costs the host: its time on a tiny input whose launches only replay their results."""

import time
from typing import Any

import torch
from torch import Tensor

from gpu_model.jobs import Job, run
from gpu_model.machine import Machine


class _Replay(Machine):
    """Runs the launches of one call, and from then on only copies what they left in their arguments."""

    def __init__(self) -> None:
        super().__init__(costs=False)
        self.left: list[list[torch.UntypedStorage]] | None = None
        self.position, self.spent = 0, 0.0

    def _launch(self, function: Any, compiled: Any, grid: Any, arguments: dict[str, Any]) -> None:
        start, tensors = time.thread_time(), [value for value in arguments.values() if torch.is_tensor(value)]
        if self.left is not None and self.position < len(self.left):
            for tensor, values in zip(tensors, self.left[self.position]):
                tensor.untyped_storage().copy_(values)
        else:
            super()._launch(function, compiled, grid, arguments)
            if self.left is not None:
                self.left.append([tensor.untyped_storage().clone() for tensor in tensors])
        self.position, self.spent = self.position + 1, self.spent + time.thread_time() - start


def host_cost(job: Job) -> float:
    """As a number of additions of two tensors of eight values; the least of many calls."""
    grads: dict[torch.Size, Tensor] = {}
    small, calls, additions = torch.rand(8), [], []
    machine = _Replay()
    with machine:
        run(job, "triton", grads)
        machine.left = []
        for _ in range(100):
            machine.position, machine.spent, start = 0, 0.0, time.thread_time()
            run(job, "triton", grads)
            middle = time.thread_time()
            for _ in range(1000):
                small + small
            calls.append(middle - start - machine.spent)
            additions.append((time.thread_time() - middle) / 1000)
    return min(calls) / min(additions)

"""Counting the PyTorch operations between the kernels. On a device, each that is no view is a launch."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_FREE = {"empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view", "lift_fresh", "set_"}
_WRITE_ONLY = {"new_zeros", "zeros_like", "new_full", "full_like", "new_ones", "ones_like"}
_SPARSE_READ = {"gather", "index_select", "index"}


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def _bytes(tensors: list[Tensor]) -> int:
    """An expanded axis is read only once."""
    counts = [math.prod(size for size, stride in zip(value.shape, value.stride()) if stride) for value in tensors]
    return sum(count * value.element_size() for count, value in zip(counts, tensors))


class Operations(TorchDispatchMode):
    """Within this block, counts launches and the bytes that they read and write, each address once.

    Attributes:
        names, dtypes: of all operations and their results, also of those that launch nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.bytes = 0, 0
        self.names: set[str] = set()
        self.dtypes: set[torch.dtype] = set()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operator.namespace == "torchdesc":  # What counts is what our own operators do inside.
            with self:
                return operator.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **(kwargs or {}))
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        inputs, outputs = _tensors((args, kwargs)), _tensors(result)
        self.names.add(name)
        self.dtypes.update(value.dtype for value in outputs)
        if not operator.is_view and name not in _FREE:
            read = [] if name in _WRITE_ONLY else inputs[1:] + outputs if name in _SPARSE_READ else inputs
            self.launches += 1
            self.bytes += _bytes(read) + _bytes(outputs)
        return result

"""What a GPU would be asked to do, counted without one. Needs TRITON_INTERPRET=1 before Triton is imported.

A launch is a PyTorch operation that is no view, or a Triton kernel. Its bytes are those that it reads and writes, every
address once: the traffic with a perfect cache.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime import interpreter
from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

_FREE = {"empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view", "lift_fresh", "set_"}
_WRITE_ONLY = {"new_zeros", "zeros_like", "new_full", "full_like", "new_ones", "ones_like"}
_SPARSE_READ = {"gather", "index_select", "index"}
_UNUSED, _MANY = -1, -2


@contextlib.contextmanager
def quick_interpreter() -> Iterator[None]:
    """Skip work that changes no result: overflow checks that only a debug run reads, and patching what is patched."""
    patch, done = interpreter._patch_lang, set()

    def patch_once(function: Any) -> Any:
        if not function.__module__.startswith("triton."):
            done.clear()
        elif function.__module__ in done:
            return None
        done.add(function.__module__)
        return patch(function)

    options = dataclasses.replace(interpreter.interpreter_builder.options, sanitize_overflow=False)
    with (
        mock.patch.object(interpreter, "_patch_lang", patch_once),
        mock.patch.object(interpreter.interpreter_builder, "options", options),
    ):
        yield


def _bytes(tensor: Tensor) -> int:
    return math.prod(size for size, stride in zip(tensor.shape, tensor.stride()) if stride) * tensor.element_size()


class _Buffer:
    """How a kernel has used each element of one argument's storage."""

    def __init__(self, tensor: Tensor) -> None:
        storage, self.item = tensor.untyped_storage(), tensor.element_size()
        self.start, self.stop = storage.data_ptr(), storage.data_ptr() + storage.nbytes()
        self.user = np.full(storage.nbytes() // self.item, _UNUSED, np.int32)
        self.read, self.stored, self.added = np.zeros((3, len(self.user)), bool)


class Work(TorchDispatchMode):
    """Counts within a ``with`` block.

    Attributes:
        launches: of PyTorch and Triton together.
        bytes: that they move.
        operations: the names of PyTorch's, with the types of their results.
        faults: the kernels that leave their arguments, or in which one program stores where another reads or writes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.triton_launches, self.bytes = 0, 0, 0
        self.operations: set[tuple[str, torch.dtype | None]] = set()
        self.faults: set[str] = set()
        self._kernel: str | None = None
        self._buffers: list[_Buffer] = []
        self._patches: list[contextlib.ExitStack] = []

    def __enter__(self) -> "Work":
        stack = contextlib.ExitStack()
        if not self._patches:
            stack.enter_context(self._around(GridExecutor, "__call__", self._launch))
            stack.enter_context(self._around(GridExecutor, "_init_args_hst", self._arguments))
            stack.enter_context(self._watch("create_masked_load", lambda at, mask, *_: ("read", at, mask)))
            stack.enter_context(self._watch("create_masked_store", lambda at, value, mask, *_: ("stored", at, mask)))
            stack.enter_context(self._watch("create_atomic_rmw", lambda kind, at, value, mask, *_: ("added", at, mask)))
        self._patches.append(stack)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self._patches.pop().close()
        super().__exit__(*error)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operator.namespace == "torchdesc":
            with self:
                return operator.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **(kwargs or {}))
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        if self._kernel is None:
            self.operations.add((name, getattr(result, "dtype", None)))
            if not (operator.is_view or name in _FREE):
                inputs, outputs = (
                    [_bytes(v) for v in tree_leaves(tree) if torch.is_tensor(v)] for tree in ((args, kwargs), result)
                )
                inputs = [] if name in _WRITE_ONLY else inputs[1:] + outputs if name in _SPARSE_READ else inputs
                self.launches, self.bytes = self.launches + 1, self.bytes + sum(inputs + outputs)
        return result

    @staticmethod
    def _around(owner: type, name: str, wrapper: Callable[..., Any]) -> Any:
        original = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))

    def _watch(self, name: str, describe: Callable[..., Any]) -> Any:
        def wrapper(original: Any, builder: Any, *args: Any) -> Any:
            self._touch(builder.grid_idx[0], *describe(*args))
            return original(builder, *args)

        return self._around(InterpreterBuilder, name, wrapper)

    def _launch(self, original: Any, executor: Any, *args: Any, **kwargs: Any) -> Any:
        self._kernel = f"{executor.fn.__module__}.{executor.fn.__name__}"
        try:
            return original(executor, *args, **kwargs)
        finally:
            for buffer in self._buffers:
                self.bytes += int(buffer.read.sum() + buffer.stored.sum() + 2 * buffer.added.sum()) * buffer.item
                if (buffer.stored & (buffer.user == _MANY)).any():
                    self.faults.add(f"{self._kernel}: race")
            self._kernel, self.launches, self.triton_launches = None, self.launches + 1, self.triton_launches + 1

    def _arguments(self, original: Any, *args: Any) -> Any:
        result = original(*args)
        tensors = {value.untyped_storage().data_ptr(): value for value in tree_leaves(result) if torch.is_tensor(value)}
        self._buffers = [_Buffer(tensor) for tensor in tensors.values()]
        return result

    def _touch(self, program: int, kind: str, pointers: Any, mask: Any) -> None:
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)].astype(np.int64)
        if not addresses.size:
            return
        low, high = addresses.min(), addresses.max()
        buffer = next((buffer for buffer in self._buffers if buffer.start <= low and high < buffer.stop), None)
        if buffer is None:
            self.faults.add(f"{self._kernel}: out of bounds")
            raise IndexError(f"{self._kernel} touches memory outside its arguments")
        index = (addresses - buffer.start) // buffer.item
        users = buffer.user[index]
        buffer.user[index] = np.where((users == _UNUSED) | (users == program), program, _MANY)
        getattr(buffer, kind)[index] = True

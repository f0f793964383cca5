"""Work in pieces of bounded memory, forward and backward. A graph that serves any size takes it in one piece."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording, is_symbolic, needs_gradient
from torchdesc._compat.torch_internals import is_transformed, outside_transforms
from torchdesc._dispatch.choice import is_on_host, present_choice, use_kernels

# Values in one temporary tensor.
HOST_BUDGET = 2**20
DEVICE_BUDGET = 9 * 2**19


def chunk_length(cost: int, like: Tensor) -> int:
    """How many items of ``cost`` temporary values each to take at once: cache-sized on a CPU, large elsewhere."""
    return max((HOST_BUDGET if is_on_host(like) else DEVICE_BUDGET) // max(cost, 1), 1)


def recomputed(function: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """Call ``function``, keeping only its inputs for the backward pass.

    That calls it again later, so it must not read a module: all that can change comes in ``inputs``.
    """
    if not needs_gradient(*inputs) or is_transformed() or is_recording():
        return function(*inputs)
    from torch.utils.checkpoint import checkpoint  # In PyTorch 2.6 this loads SymPy.

    kernels = present_choice()

    def as_chosen(*inputs: Any) -> Tensor:
        # The second call must take the path of the first, also where the backward pass runs under ``vmap``.
        with use_kernels(kernels), outside_transforms():
            return function(*inputs)

    return checkpoint(as_chosen, *inputs, use_reentrant=False, preserve_rng_state=False)


def join(pieces: list[Tensor], dim: int = 0) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)


def map_items(function: Callable[..., Tensor], *items: Tensor, cost: int) -> Tensor:
    """``function(*items)``, in chunks along the first axis."""
    if is_symbolic(cost, items[0].shape[0]):
        return function(*items)
    chunks = list(zip(*[value.split(chunk_length(cost, value)) for value in items]))
    return function(*items) if len(chunks) == 1 else join([recomputed(function, *chunk) for chunk in chunks])


def map_keypoints(function: Callable[..., Tensor], data: Tensor, *per_keypoint: Tensor, cost: int) -> Tensor:
    """``function(data, *per_keypoint)`` for ``(B,...)`` data and ``(B,K,...)`` tensors, in chunks of both axes."""
    if is_symbolic(cost, *per_keypoint[0].shape[:2]):
        return function(data, *per_keypoint)
    length = chunk_length(cost, data)
    images = max(length // max(per_keypoint[0].shape[1], 1), 1)
    rows = []
    for group, *slots in zip(*[value.split(images) for value in (data, *per_keypoint)]):
        chunks = zip(*[value.split(length, dim=1) for value in slots])
        rows.append(join([recomputed(function, group, *chunk) for chunk in chunks], dim=1))
    return join(rows)

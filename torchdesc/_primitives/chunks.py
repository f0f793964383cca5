"""Work in pieces of bounded memory, forward and backward."""

from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from torchdesc._base.modes import is_transformed, needs_gradient
from torchdesc._primitives.choice import is_on_host


def chunk_length(cost: int, like: Tensor) -> int:
    """How many items of ``cost`` temporary values each to take at once: cache-sized on a CPU, large elsewhere."""
    budget = 2**20 if is_on_host(like) else 2**24
    return max(budget // max(cost, 1), 1)


def recomputed(function: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """Call ``function``, keeping only its inputs for the backward pass."""
    if not needs_gradient(*inputs) or is_transformed() or torch.compiler.is_compiling():
        return function(*inputs)
    return torch.utils.checkpoint.checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)


def join(pieces: list[Tensor], dim: int = 0) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)


def map_items(function: Callable[..., Tensor], *items: Tensor, cost: int) -> Tensor:
    """``function(*items)``, in chunks along the first axis."""
    chunks = list(zip(*[value.split(chunk_length(cost, value)) for value in items]))
    return function(*items) if len(chunks) == 1 else join([recomputed(function, *chunk) for chunk in chunks])


def map_keypoints(function: Callable[..., Tensor], data: Tensor, *per_keypoint: Tensor, cost: int) -> Tensor:
    """``function(data, *per_keypoint)`` for ``(B,...)`` data and ``(B,K,...)`` tensors, in chunks of both axes."""
    length = chunk_length(cost, data)
    images = max(length // max(per_keypoint[0].shape[1], 1), 1)
    rows = []
    for group, *slots in zip(*[value.split(images) for value in (data, *per_keypoint)]):
        chunks = zip(*[value.split(length, dim=1) for value in slots])
        rows.append(join([recomputed(function, group, *chunk) for chunk in chunks], dim=1))
    return join(rows)

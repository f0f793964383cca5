"""A learned patch descriptor behind this package's detector."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchdesc._description.patches import PatchDescriptor, check_patches
from torchdesc._dispatch.choice import may_inspect
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.frames import zero_unused
from torchdesc._types.numerics import stable_argsort


class _RunningStatistics(TorchFunctionMode):
    """Within this block and thread, a batch norm that keeps running statistics uses them, and not its batch's."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is F.batch_norm and args[1] is not None:
            kwargs = kwargs | {"training": False}
        return function(*args, **kwargs)


@contextlib.contextmanager
def _keeping_statistics(network: nn.Module) -> Iterator[None]:
    """As ``eval()`` would for batch norms. The network's mode is the user's, and ``train()`` may do anything."""
    before = [(buffer, buffer.clone()) for buffer in network.buffers() if not nn.parameter.is_lazy(buffer)]
    try:
        with _RunningStatistics():
            yield
    finally:
        for buffer, values in before:
            # Through `data`, because autograd may have saved the buffer, and would refuse one that has changed.
            if buffer.shape == values.shape and not torch.equal(buffer, values):
                buffer.data.copy_(values)


def _float_type(network: nn.Module) -> torch.dtype | None:
    """That of its first weight matrix or kernel. Norms may be kept in float32 in a network that is not."""
    floats = [values for values in (*network.parameters(), *network.buffers()) if values.is_floating_point()]
    weights = [values for values in floats if not nn.parameter.is_lazy(values) and values.ndim > 1]
    return (weights or floats)[0].dtype if floats else None


@documented()
class PatchNetwork(Configured, PatchDescriptor):
    """Any patch network as a descriptor: patches ``(...,C,P,P)`` to ``(...,D)``. Gradients pass through it.

    :class:`LocalFeatures` cuts patches of the right size for it. A patch of all zeros is an unused slot. It gets a
    descriptor of zeros and is never shown to the network. The patches are cast to the network's float type.

    On a CPU, the network sees exactly the used patches. On other devices and in compiled code their number cannot be
    looked at without waiting, so the used patches are repeated in turn to fill the places of the others. If there is
    none in the whole batch, a made-up patch fills them, and a batch norm in training counts it.

    Args:
        network: a module that maps ``(N,C,P,P)`` to ``(N,D)``, such as kornia's ``HardNet``.
        patch_size: ``P``, the side of the patches that it takes, in pixels.

    >>> import torch, torchdesc as td
    >>> network = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 16), torch.nn.Flatten())
    >>> model = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(50), td.PatchNetwork(network, 16))
    >>> model(torch.rand(2, 3, 64, 64)).descriptors.shape
    torch.Size([2, 50, 8])
    """

    def __init__(self, network: nn.Module, patch_size: int = 32) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an instance of nn.Module, got {network!r}")
        self.network = network
        self.patch_size = checks.integer("patch_size", patch_size, 1, 4096)

    @property
    def patch_side(self) -> int:
        return self.patch_size

    def forward(self, patches: Tensor) -> Tensor:
        side = check_patches(patches)
        if side != self.patch_size:
            raise ValueError(
                f"patches must be {self.patch_size}×{self.patch_size}, got {side}×{side}; pass patch_size={side}"
            )
        flat = patches if patches.is_floating_point() else tensors.to_float(patches)
        flat = showing_divergence(flat).reshape(math.prod(patches.shape[:-3]), *patches.shape[-3:])
        is_used = (flat.detach() != 0).flatten(1).any(1)
        described = self._used_alone(flat, is_used) if may_inspect(flat) else self._with_repeats(flat, is_used)
        return described.reshape(*patches.shape[:-3], described.shape[1])

    def _run(self, patches: Tensor) -> Tensor:
        dtype = _float_type(self.network) or patches.dtype
        described = self.network(patches.to(dtype))
        if not isinstance(described, Tensor) or described.ndim < 2 or described.shape[0] != patches.shape[0]:
            got = tuple(described.shape) if isinstance(described, Tensor) else type(described).__name__
            raise ValueError(f"network must return (N, D) for patches {tuple(patches.shape)}, got {got}")
        is_cast = dtype != patches.dtype and described.is_floating_point() and not tensors.is_autocast(patches)
        return described.flatten(1).to(patches.dtype if is_cast else described.dtype)

    def _used_alone(self, patches: Tensor, is_used: Tensor) -> Tensor:
        used = is_used.nonzero()[:, 0]
        if len(used) >= 2:
            described = self._run(patches[used])
        else:
            # Fewer than two patches have no statistics. Without any, a made-up one tells the descriptor's length.
            only = patches[used[0]] if len(used) else patches.sum(0) + self._made_up_patch(patches)
            with _keeping_statistics(self.network):
                # Twice, for the networks that refuse a batch of one.
                described = self._run(only.repeat(2, 1, 1, 1))[: len(used)]
        return described.new_zeros(len(patches), described.shape[1]).index_copy(0, used, described)

    def _with_repeats(self, patches: Tensor, is_used: Tensor) -> Tensor:
        used_first = stable_argsort(is_used.int(), descending=True)
        turn = ((~is_used).long().cumsum(0) - 1).clamp(min=0) % is_used.sum().clamp(min=1)
        source = torch.where(is_used, torch.arange(is_used.shape[0], device=is_used.device), used_first.gather(0, turn))
        shown = torch.where(is_used.any(), patches.index_select(0, source), self._made_up_patch(patches))
        return zero_unused(self._run(shown), is_used)

    def _made_up_patch(self, like: Tensor) -> Tensor:
        """It is not flat, because a network may divide by a patch's deviation."""
        return torch.eye(self.patch_size, dtype=like.dtype, device=like.device)

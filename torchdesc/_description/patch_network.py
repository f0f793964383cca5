"""A learned patch descriptor behind this package's detector."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchdesc._base import checks, tensors
from torchdesc._base.frames import zero_unused
from torchdesc._base.help import documented
from torchdesc._base.module import Configured
from torchdesc._base.numerics import stable_argsort
from torchdesc._description.patches import PatchDescriptor, check_patches
from torchdesc._dispatch.choice import may_inspect


@contextlib.contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, was_training in modes.items():
            module.training = was_training


@documented()
class PatchNetwork(Configured, PatchDescriptor):
    """Any patch network as a descriptor: patches ``(...,C,P,P)`` to ``(...,D)``. Gradients pass through it.

    :class:`LocalFeatures` cuts patches of the right size for it. A patch of all zeros is an unused slot. It gets a
    descriptor of zeros and is never shown to the network, so it cannot reach a batch norm's statistics.

    On a CPU, the network sees exactly the used patches. On other devices and in compiled code their number cannot be
    looked at without waiting, so the used patches are repeated in turn to fill the places of the others.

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
        flat = flat.reshape(math.prod(patches.shape[:-3]), *patches.shape[-3:])
        is_used = (flat.detach() != 0).flatten(1).any(1)
        described = self._used_alone(flat, is_used) if may_inspect(flat) else self._with_repeats(flat, is_used)
        return described.reshape(*patches.shape[:-3], described.shape[1])

    def _run(self, patches: Tensor) -> Tensor:
        described = self.network(patches)
        if not isinstance(described, Tensor) or described.ndim < 2 or described.shape[0] != patches.shape[0]:
            got = tuple(described.shape) if isinstance(described, Tensor) else type(described).__name__
            raise ValueError(f"network must return (N, D) for patches {tuple(patches.shape)}, got {got}")
        return described.flatten(1)

    def _used_alone(self, patches: Tensor, is_used: Tensor) -> Tensor:
        used = is_used.nonzero()[:, 0]
        # Fewer than two patches have no statistics. Without any, a made-up one tells the descriptor's length.
        with _evaluating(self.network) if len(used) < 2 else contextlib.nullcontext():
            stand_in = torch.eye(self.patch_size, dtype=patches.dtype, device=patches.device).expand(
                1, *patches.shape[1:]
            )
            described = self._run(patches[used] if len(used) else stand_in + patches.sum(0))[: len(used)]
        return described.new_zeros(len(patches), described.shape[1]).index_copy(0, used, described)

    def _with_repeats(self, patches: Tensor, is_used: Tensor) -> Tensor:
        used_first = stable_argsort(is_used.int(), descending=True)
        turn = ((~is_used).long().cumsum(0) - 1).clamp(min=0) % is_used.sum().clamp(min=1)
        source = torch.where(is_used, torch.arange(is_used.shape[0], device=is_used.device), used_first.gather(0, turn))
        # If none is used, the network still must not divide by the deviation of a flat patch.
        stand_in = torch.eye(self.patch_size, dtype=patches.dtype, device=patches.device)
        return zero_unused(self._run(torch.where(is_used.any(), patches.index_select(0, source), stand_in)), is_used)

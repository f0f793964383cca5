"""Small arguments for each primitive, on which a kernel is held to its definition.

Those of a primitive ``name`` come from the function ``for_name`` in the ``examples.py`` of its folder.
"""

import importlib
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdesc._dispatch.choice import use_kernels
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._dispatch.signature import Arguments
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.shared.filters import blur


@dataclass
class Examples:
    """Seeded float32 on the CPU: a smooth image of about ``side`` pixels a side, and ``count`` keypoints or patches.

    The other fields are the settings for which a kernel may be compiled anew. A kernel's ``variant`` takes them from
    the user's call, so the check runs the very code that the call will run.
    """

    side: int = 20
    count: int = 3
    doubled: bool = True
    wide_blur: bool = False
    cells: int = 4
    directions: int = 8
    length: int = 128
    ring: Ring | None = None
    mapping: str = "u2"
    weighted: bool = False
    order_bins: int = 720
    neighbours: int = 4
    pooled: int = 673
    from_own_match: bool = False

    def arguments(self, name: str) -> Arguments:
        self._generator = torch.Generator().manual_seed(0)
        family = PRIMITIVES[name].definition.__module__.rpartition(".")[0]
        make = getattr(importlib.import_module(f"{family}.examples"), f"for_{name}")
        with use_kernels(False):  # Examples call other primitives, which would compile their CPU kernels.
            return make(self)

    def random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float32)

    def image(self, least_side: int = 0, margin: int = 0) -> Tensor:
        """``(1,H,W)``, a little wider than high."""
        side = max(self.side, least_side) + 2 * margin
        return blur(self.random(1, side, side + 3), 1.2)


def for_matrix_product(given: Examples) -> Arguments:
    return dict(
        left=given.random(1, given.count + 2, given.length), right=given.random(1, given.length, given.count + 5)
    )

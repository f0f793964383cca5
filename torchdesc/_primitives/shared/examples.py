"""Small arguments for each primitive, on which a kernel is held to its definition.

Those of a primitive ``name`` come from the function ``for_name`` in the ``examples.py`` of its folder. A wrong
stride shows only from the second tile on, so each example has several images, and spans several of its GPU kernels'
tiles along every axis. That sets the least sizes.
"""

import importlib
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdesc._dispatch.choice import use_kernels
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.filters import blur


@dataclass
class Examples:
    """Seeded float32 on the CPU: ``batch`` images of at least ``side`` pixels a side and ``count`` keypoints.

    The other fields are the settings for which a kernel may be compiled anew. A kernel's ``variant`` takes them from
    the user's call, so the check runs the very code that the call will run.
    """

    side: int = 20
    count: int = 3
    batch: int = 2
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

    def slots(self, least: int) -> int:
        return max(self.count, least)

    def images(self, least_height: int = 0, least_width: int = 0) -> Tensor:
        """``(batch,H,W)``, smooth, and wider than high."""
        height = max(self.side, least_height)
        return blur(self.random(self.batch, height, max(height + 3, least_width)), 1.2)


def for_matrix_product(given: Examples) -> Arguments:
    rows, inner = given.slots(35), 2100
    return dict(left=given.random(given.batch, rows, inner), right=given.random(given.batch, inner, rows + 3))

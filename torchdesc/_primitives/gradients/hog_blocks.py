"""HOG's blocks of cells, each normalised as in section 6.4 of Dalal and Triggs (CVPR 2005).

L1       v / (Σv + ε)            L1-sqrt  its root
L2       v / sqrt(Σv² + ε²)      L2-Hys   L2, cut at ``CLIP``, and L2 again
"""

from typing import Any

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import safe_sqrt

BLOCK_NORMS = "L1", "L1-sqrt", "L2", "L2-Hys"
EPSILON, CLIP = 1e-5, 0.2


def _l2(values: Tensor) -> Tensor:
    return values / ((values * values).sum(1, keepdim=True) + EPSILON**2).sqrt()


def _like(cells: Tensor, size: int, **_: Any) -> Tensor:
    count, orientations, rows, columns = cells.shape
    return cells.new_empty(count, size * size * orientations, rows - size + 1, columns - size + 1)


@primitive(_like, differentiable=("cells",))
def hog_blocks(cells: Tensor, size: int, norm: str) -> Tensor:
    """``(N,size²·orientations,rows - size + 1,columns - size + 1)``. The orientation varies fastest, then x, then y.

    Args:
        cells: ``(N,orientations,rows,columns)``, not negative.
        size: a block's side, in cells.
        norm: one of ``BLOCK_NORMS``.
    """
    rows, columns = cells.shape[2] - size + 1, cells.shape[3] - size + 1
    blocks = torch.cat([cells[..., y : y + rows, x : x + columns] for y in range(size) for x in range(size)], 1)
    if norm in ("L2", "L2-Hys"):
        return _l2(blocks) if norm == "L2" else _l2(_l2(blocks).clamp(max=CLIP))
    shares = blocks / (blocks.sum(1, keepdim=True) + EPSILON)
    return shares if norm == "L1" else safe_sqrt(shares)

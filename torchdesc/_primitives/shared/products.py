"""Matrix products that neither TF32 nor autocast coarsens."""

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive


@primitive(lambda left, right: left.new_empty(*left.shape[:2], right.shape[2]), differentiable=("left", "right"))
def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """``(N,R,C)`` from ``(N,R,M)`` and ``(N,M,C)``. In plain PyTorch only float64 is safe from both."""
    if left.device.type == "mps":  # Has no float64, and no TF32 either.
        with torch.autocast("mps", enabled=False):
            return left @ right
    return (left.double() @ right.double()).to(left.dtype)

"""The variance of the samples on a ring.

This is VAR in Ojala, Pietikäinen and Mäenpää (TPAMI 2002).
"""

from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.patterns.rings import ring_differences
from torchdesc._primitives.shared.circle import Ring


def _like(images: Tensor, ring: Ring) -> Tensor:
    count, height, width = images.shape
    return images.new_empty(count, height - 2 * ring.margin, width - 2 * ring.margin)


@primitive(_like, differentiable=("images",))
def ring_variances(images: Tensor, ring: Ring) -> Tensor:
    """``(N,h,w)``: the mean squared deviation of the samples around each pixel of ``(N,H,W)``."""

    def variances(images: Tensor) -> Tensor:
        differences = ring_differences(images, ring)
        return (differences - differences.mean(0)).square().mean(0)

    return map_items(variances, images, cost=ring.points() * images.shape[1] * images.shape[2])

"""The pixels of a patch that have given ranks by intensity."""

from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import stable_argsort
from torchdesc._types.tables import constant


@primitive(lambda patches, pixels, ranks: pixels.new_empty(patches.shape[0], len(ranks)))
def pixels_at_ranks(patches: Tensor, pixels: Tensor, ranks: tuple[int, ...]) -> Tensor:
    """``(N,len(ranks))``: the pixel that has each rank in each patch, ties by index.

    Args:
        patches: ``(N,P,P)``.
        pixels: ``(M,)``, the rising indices of those that are ranked.
        ranks: from 0 to ``M - 1``.
    """
    order = stable_argsort(patches.flatten(1).index_select(1, pixels)).index_select(1, constant(ranks, pixels))
    return pixels.index_select(0, order.flatten()).reshape(order.shape)

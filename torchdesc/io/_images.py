"""The one reader of images."""

import numpy as np
import torch
from torch import Tensor

from torchdesc._extractors.local_features import as_grey
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc.io._atomic import AnyPath


def to_tensor(pixels: np.ndarray, grey: bool = True) -> Tensor:
    image = torch.from_numpy(pixels).movedim(-1, 0)
    if grey:
        return (as_grey(image) if len(image) == 3 else image).contiguous()
    return image.expand(3, -1, -1).contiguous()


@documented()
def read_image(
    path: AnyPath,
    *,
    grey: bool = True,
    upright: bool = True,
    max_pixels: int = tensors.MAX_PIXELS,
    background: float | None = None,
) -> Tensor:
    """An image file as float32 ``(1,H,W)``, or ``(3,H,W)`` unless ``grey``.

    The format is told from the content. An integer of ``b`` bits is divided by ``2**min(b, 16) - 1``, and floats are
    taken as they are. Of several pages or frames the first is read.

    Args:
        path: a file in any ordinary raster format.
        grey: whether to return the luma that :class:`LocalFeatures` would compute from RGB.
        upright: whether to turn the image as the file says.
        max_pixels: an image with more pixels is refused before it is decoded.
        background: the grey, from 0 to 1, to lay a transparent image on. With None, alpha is ignored.

    Raises:
        OSError: the file cannot be opened.
        ImageError: a ``ValueError``, whose subclass gives the cause.
    """
    # These load the decoders, which ``import torchdesc`` must not.
    from torchdesc.io._decoding import decode
    from torchdesc.io._formats.samples import Request

    checks.flag("grey", grey)
    request = Request(checks.integer("max_pixels", max_pixels, 1, tensors.MAX_PIXELS))
    background = None if background is None else checks.number("background", background, high=1)
    return to_tensor(decode(path, request, checks.flag("upright", upright), background).pixels, grey)

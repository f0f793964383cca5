"""The one reader of images."""

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._pipelines.local_features import to_grey
from torchdesc.io._atomic import AnyPath


def read_image(
    path: AnyPath, *, grey: bool = True, upright: bool = True, max_pixels: int = tensors.MAX_PIXELS
) -> Tensor:
    """An image file as float32 ``(1,H,W)``, or ``(3,H,W)`` unless ``grey``.

    The format is told from the content. Integer samples are scaled to [0, 1] at their full depth, and floats are
    taken as they are. Alpha is ignored. Of several pages or frames the first is read.

    Args:
        path: a JPEG, PNG, TIFF, PGM, PPM, BMP, WebP or GIF file.
        grey: return the luma that :class:`LocalFeatures` would compute from RGB.
        upright: turn the image as its EXIF orientation says.
        max_pixels: refuse a larger image before decoding it.

    Raises:
        OSError: the file cannot be opened.
        ValueError: it is no image, damaged, truncated or too large.
    """
    from torchdesc.io._decoding import decode  # Keeps Pillow out of ``import torchdesc``.

    checks.flag("grey", grey)
    limit = checks.integer("max_pixels", max_pixels, 1, tensors.MAX_PIXELS)
    image = torch.from_numpy(decode(path, checks.flag("upright", upright), limit)).movedim(-1, 0)
    if grey:
        return (to_grey(image) if len(image) == 3 else image).contiguous()
    return image.expand(3, -1, -1).contiguous()

"""TIFF files of more than 8 bits a sample, many of which Pillow refuses or misreads."""

from typing import Any, BinaryIO

import numpy as np
import tifffile

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_INVERTED, _GREY, _RGB = range(3)
_ORIENTATION = 274


def deep_page(file: BinaryIO) -> Any:
    """The first page, if tifffile can decode it. For LZW and some predictors it needs the package imagecodecs."""
    file.seek(0)
    pages = tifffile.TiffFile(file).pages
    if not pages:
        return None
    page = pages.first
    if page.is_reduced:
        raise ValueError("its first page must be the image, got a preview, as in a camera's raw file; develop it first")
    deep = page.bitspersample in (16, 32, 64) and page.dtype is not None and page.dtype.kind in "uif"
    codecs = [(tifffile.TIFF.DECOMPRESSORS, page.compression), (tifffile.TIFF.UNPREDICTORS, page.predictor)]
    known = page.photometric in (_INVERTED, _GREY, _RGB) and page.imagedepth == 1
    return page if deep and known and all(code in table for table, code in codecs) else None


def orientation(page: Any) -> int:
    return page.tags.valueof(_ORIENTATION, 1)


def samples(page: Any) -> tuple[np.ndarray, float]:
    """Grey or RGB samples, and the value of white."""
    if max(map(sum, zip(page.dataoffsets, page.databytecounts))) > page.parent.filehandle.size:
        raise ValueError("image file is truncated")
    planes, _, height, width, _ = page.shaped
    values = np.moveaxis(page.asarray().reshape(planes, height, width, -1), 0, -1).reshape(height, width, -1)
    values, white = values[..., : 3 if page.photometric == _RGB else 1], 1 if values.dtype.kind == "f" else 65535
    return white - values.astype(np.float32) if page.photometric == _INVERTED else values, white

"""TIFF, with any number of bands of any type."""

import contextlib
import logging
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchdesc.io._errors import ImageError, UnsupportedImageError
from torchdesc.io._formats import pillow
from torchdesc.io._formats.samples import Request, Samples, decoder, size_of, truncated, white_of

_ORIENTATION, _INK_SET = 274, 332
# Of many bands that lie between each other, all must be decoded to read one.
_MAX_BANDS_AT_THE_LIMIT = 8
_GREY = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE


def accepts(start: bytes) -> bool:
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """tifffile logs what it meets on the way to an error, without the file's name."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    tifffile.logger().addFilter(drop)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(drop)


def _first_page(file: BinaryIO) -> Any:
    size = size_of(file)
    file.seek(0)
    try:
        pages = tifffile.TiffFile(file).pages
    except (struct.error, tifffile.TiffFileError):
        if file.tell() < size:
            raise
        raise truncated() from None
    if not pages or max(map(sum, zip(pages.first.dataoffsets, pages.first.databytecounts)), default=size + 1) > size:
        raise truncated()
    if pages.first.is_reduced:
        raise UnsupportedImageError(
            "its first page must be the image, got a preview, as in a camera's raw file; develop it first"
        )
    return pages.first


def _bands(page: Any) -> np.ndarray:
    """``(H,W,bands)``, of a volume's first slice."""
    height, width = page.imagelength, page.imagewidth
    return np.moveaxis(page.asarray().reshape(page.shaped)[:, 0], 0, -2).reshape(height, width, -1)


def _through_pillow(values: np.ndarray, mode: str, target: str) -> np.ndarray:
    """Bytes round as they do in the other formats."""
    return np.asarray(Image.frombytes(mode, values.shape[1::-1], values.tobytes()).convert(target))


def _samples(page: Any) -> Samples:
    values, kind = _bands(page), page.photometric
    if values.dtype.kind not in "buif":
        raise UnsupportedImageError(f"its samples must be integers or floats, got {values.dtype}")
    bits = page.bitspersample if isinstance(page.bitspersample, int) else None
    white, is_bytes = white_of(values, bits), values.dtype == np.uint8 and bits == 8
    first_extra = values.shape[2] - len(page.extrasamples)
    alphas = [first_extra + index for index, extra in enumerate(page.extrasamples) if extra != EXTRASAMPLE.UNSPECIFIED]
    alpha = values[..., alphas[0]] if alphas and alphas[0] > 0 else None
    is_premultiplied = EXTRASAMPLE.ASSOCALPHA in page.extrasamples and alpha is not None
    if kind == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T // (256 if page.colormap.max() > 255 else 1)
        return Samples(
            colours.astype(np.uint8)[values[..., 0].astype(np.uint16)],
            255,
            None if alpha is None else alpha * (255 / white),
        )
    if kind == PHOTOMETRIC.SEPARATED and first_extra == 4 and page.tags.valueof(_INK_SET, 1) == 1:
        inks = values[..., :4] if is_bytes else values[..., :4].astype(np.float32)
        colour = (
            _through_pillow(inks, "CMYK", "RGB") if is_bytes else (white - inks[..., :3]) * (1 - inks[..., 3:] / white)
        )
        return Samples(colour, white, alpha)
    if kind in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and values.shape[2] >= 3:
        if is_premultiplied and is_bytes:
            return Samples(
                _through_pillow(np.dstack([values[..., :3], values[..., alphas[0]]]), "RGBa", "RGBA")[..., :3],
                white,
                alpha,
            )
        return Samples(values[..., :3], white, alpha, is_premultiplied=is_premultiplied)
    grey = white - values[..., 0].astype(np.float32) if kind == PHOTOMETRIC.MINISWHITE else values[..., 0]
    return Samples(grey, white, alpha, is_premultiplied=is_premultiplied)


def _is_plain(page: Any) -> bool:
    """Whether tifffile gives its values in a colour space that needs no conversion."""
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression == tifffile.COMPRESSION.JPEG and page.planarconfig == tifffile.PLANARCONFIG.CONTIG
    return page.photometric in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.MASK)


def read(file: BinaryIO, request: Request) -> Samples:
    with _quiet():
        page = _first_page(file)
        request.check_size(page.imagelength, page.imagewidth)
        bands = page.samplesperpixel * page.imagedepth
        request.check_size(page.imagelength, page.imagewidth * bands // _MAX_BANDS_AT_THE_LIMIT)
        codecs = (tifffile.TIFF.DECOMPRESSORS, page.compression), (tifffile.TIFF.UNPREDICTORS, page.predictor)
        if _is_plain(page) and page.dtype is not None and all(code in table for table, code in codecs):
            with contextlib.suppress(NotImplementedError):
                return _samples(page)._replace(orientation=page.tags.valueof(_ORIENTATION, 1))
    names = [getattr(code, "name", code) for code in (page.photometric, page.compression)]
    kind = f"TIFF of {page.bitspersample} bits with photometric {names[0]} and compression {names[1]}"
    with contextlib.suppress(ImageError, OSError, ValueError):
        # Pillow converts Lab and YCbCr, and knows some old compressions. It is only trusted with bytes.
        if page.bitspersample in (1, 2, 4, 8) and page.sampleformat == tifffile.SAMPLEFORMAT.UINT:
            return pillow.read(file, request, ("TIFF",))
    decoder("imagecodecs", kind)
    raise UnsupportedImageError(f"it is a {kind}, which is not read")

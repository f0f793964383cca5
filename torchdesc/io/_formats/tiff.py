"""TIFF, with any number of bands of any type."""

import contextlib
import functools
import io
import logging
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchdesc.io._errors import ImageError, UnsupportedImageError
from torchdesc.io._formats import pillow
from torchdesc.io._formats.samples import Request, Samples, decoder, read_at, white_of
from torchdesc.io._formats.tiff_pages import declared_by, image_page, missing_pixels

_ORIENTATION, _INK_SET, _SUBSAMPLING = 274, 332, 530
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


@functools.cache
def _shifts_of_three_bytes(byteorder: Any) -> list[int]:
    """Where tifffile puts the lowest, middle and highest byte of a 24-bit sample, which differs between its releases.

    libtiff stores them in the file's byte order.
    """
    file = io.BytesIO()
    stored = [1, 2, 3] if byteorder == "<" else [3, 2, 1]
    tifffile.imwrite(file, np.array([stored], np.uint8), byteorder=byteorder, metadata=None)
    file.seek(0)
    with tifffile.TiffFile(file, mode="r+") as probe:
        probe.pages.first.tags["ImageWidth"].overwrite(1)
        probe.pages.first.tags["BitsPerSample"].overwrite(24)
    file.seek(0)
    decoded = tifffile.imread(file).item().to_bytes(4, "little")
    return [8 * decoded.index(byte) for byte in (1, 2, 3)]


def _bands(page: Any) -> np.ndarray:
    """``(H,W,bands)``, of a volume's first slice."""
    height, width = page.imagelength, page.imagewidth
    values = np.moveaxis(page.asarray().reshape(page.shaped)[:, 0], 0, -2).reshape(height, width, -1)
    if page.bitspersample != 24 or values.dtype.kind != "u":
        return values
    low, middle, high = [values >> shift & 255 for shift in _shifts_of_three_bytes(page.parent.byteorder)]
    return low | middle << 8 | high << 16


def _through_pillow(values: np.ndarray, mode: str, target: str) -> np.ndarray:
    """Bytes round as they do in the other formats."""
    return np.asarray(Image.frombytes(mode, values.shape[1::-1], values.tobytes()).convert(target))


def _inverted(values: np.ndarray, bits: int | None) -> np.ndarray:
    """For samples in which zero is white. Unsigned ones count down from their highest value, however deep they are."""
    if values.dtype.kind == "u":
        return values.dtype.type(2 ** (bits or 8 * values.itemsize) - 1) - values
    return white_of(values, bits) - values.astype(np.float32)


def _samples(page: Any, values: np.ndarray) -> Samples:
    kind = page.photometric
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
        looked_up = colours.astype(np.uint8)[values[..., 0].astype(np.uint16)]
        return Samples(looked_up, 255, None if alpha is None else alpha * (255 / white))
    if kind == PHOTOMETRIC.SEPARATED and first_extra == 4 and page.tags.valueof(_INK_SET, 1) == 1:
        if is_bytes:
            return Samples(_through_pillow(values[..., :4], "CMYK", "RGB"), white, alpha)
        paper = _inverted(values[..., :4], bits).astype(np.float32)
        without_black = paper[..., 3:] / _inverted(np.zeros(1, values.dtype), bits).astype(np.float32)
        return Samples(paper[..., :3] * without_black, white, alpha)
    if kind in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and values.shape[2] >= 3:
        if is_premultiplied and is_bytes:
            straight = _through_pillow(np.dstack([values[..., :3], values[..., alphas[0]]]), "RGBa", "RGBA")
            return Samples(straight[..., :3], white, alpha)
        return Samples(values[..., :3], white, alpha, is_premultiplied=is_premultiplied)
    grey = _inverted(values[..., 0], bits) if kind == PHOTOMETRIC.MINISWHITE else values[..., 0]
    return Samples(grey, white, alpha, is_premultiplied=is_premultiplied)


def _is_plain(page: Any) -> bool:
    """Whether tifffile gives its values in a colour space that needs no conversion."""
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression == tifffile.COMPRESSION.JPEG and page.planarconfig == tifffile.PLANARCONFIG.CONTIG
    return page.photometric in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.MASK)


def _is_raw_ycbcr(page: Any) -> bool:
    """Pillow reads YCbCr rightly only where it is compressed."""
    is_packed = page.planarconfig == tifffile.PLANARCONFIG.CONTIG and not page.is_tiled
    is_bytes = (page.bitspersample, page.samplesperpixel) == (8, 3)
    is_raw = page.photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.NONE
    return is_raw and is_packed and is_bytes


def _from_ycbcr(file: BinaryIO, page: Any) -> np.ndarray:
    """The pixels come in blocks: the luma of each, row by row, and then the two chromas that they share."""
    across, down = page.tags.valueof(_SUBSAMPLING, (2, 2))
    data = b"".join(read_at(file, start, count) for start, count in zip(page.dataoffsets, page.databytecounts))
    if len(data) == 3 * page.imagelength * page.imagewidth:  # Some writers leave the tag out, and subsample nothing.
        across = down = 1
    rows, columns = -(-page.imagelength // down), -(-page.imagewidth // across)
    blocks = np.frombuffer(data, np.uint8, rows * columns * (across * down + 2)).reshape(rows, columns, -1)
    luma = blocks[..., :-2].reshape(rows, columns, down, across).swapaxes(1, 2).reshape(rows * down, -1)
    values = np.dstack([luma, blocks[..., -2:].repeat(down, 0).repeat(across, 1)])
    return _through_pillow(values[: page.imagelength, : page.imagewidth], "YCbCr", "RGB")


def declarations(file: BinaryIO) -> tuple[str, ...]:
    with _quiet():
        return declared_by(image_page(file))


def read(file: BinaryIO, request: Request) -> Samples:
    with _quiet():
        page = image_page(file)
        declares = declared_by(page)
        return _read_page(file, page, request)._replace(declares=declares)


def _read_page(file: BinaryIO, page: Any, request: Request) -> Samples:
    request.check_size(page.imagelength, page.imagewidth)
    bands = page.samplesperpixel * page.imagedepth
    request.check_size(page.imagelength, page.imagewidth * bands // _MAX_BANDS_AT_THE_LIMIT)
    orientation = page.tags.valueof(_ORIENTATION, 1)
    codecs = (tifffile.TIFF.DECOMPRESSORS, page.compression), (tifffile.TIFF.UNPREDICTORS, page.predictor)
    if _is_plain(page) and page.dtype is not None and all(code in table for table, code in codecs):
        with contextlib.suppress(NotImplementedError):
            values = _bands(page)
            samples = _samples(page, values)
            colours = 3 if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) else 1
            return samples._replace(orientation=orientation, missing=missing_pixels(page, values[..., :colours]))
    if _is_raw_ycbcr(page):
        return Samples(_from_ycbcr(file, page), 255, orientation=orientation)
    names = [getattr(code, "name", code) for code in (page.photometric, page.compression)]
    kind = f"TIFF of {page.bitspersample} bits with photometric {names[0]} and compression {names[1]}"
    with contextlib.suppress(ImageError, OSError, ValueError):
        # Pillow converts Lab and YCbCr, and knows some old compressions. It is only trusted with bytes.
        if (
            page.bitspersample in (1, 2, 4, 8)
            and page.sampleformat == tifffile.SAMPLEFORMAT.UINT
            and not page.is_subifd
        ):
            return pillow.read(file, request, ("TIFF",), page.index)
    decoder("imagecodecs", kind)
    raise UnsupportedImageError(f"it is a {kind}, which is not read")

"""Which page of a TIFF is the image, and which of its pixels the file declares missing."""

import itertools
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from torchdesc._compat.failures import ignoring_failures
from torchdesc.io._errors import UnsupportedImageError
from torchdesc.io._formats import foreign
from torchdesc.io._formats.samples import not_read, read_at, size_of, truncated

_GDAL_NODATA, _DNG_VERSION = 42113, 50706
# Previews, overviews and masks stand near their image. A stack may have thousands of pages behind them.
_NEAR_PAGES = 32


def _near_pages(tiff: Any) -> Iterator[Any]:
    """The first pages, each followed by those that hang from it. A damaged later page ends the list."""
    yield tiff.pages.first
    with ignoring_failures():
        yield from itertools.islice(tiff.pages.first.pages or (), _NEAR_PAGES)
        for page in itertools.islice(tiff.pages, 1, _NEAR_PAGES):
            yield page.aspage()


def image_page(file: BinaryIO) -> Any:
    """The first page that is not marked as a preview."""
    size, is_canon_raw = size_of(file), read_at(file, 8, 3) == b"CR\2"
    if is_canon_raw:
        raise not_read(*foreign.RAW)
    file.seek(0)
    try:
        tiff = tifffile.TiffFile(file)
    except (struct.error, tifffile.TiffFileError):
        if file.tell() < size:
            raise
        raise truncated() from None
    if not tiff.pages:
        raise truncated()
    pages = list(_near_pages(tiff))
    if _DNG_VERSION in pages[0].tags or {PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW} & {
        page.photometric for page in pages
    }:
        raise not_read(*foreign.RAW)
    page = pages[0]
    if page.is_reduced:
        page = next((other for other in pages if not (other.is_reduced or other.is_mask)), page)
    if max(map(sum, zip(page.dataoffsets, page.databytecounts)), default=size + 1) > size:
        raise truncated()
    if page.is_reduced:
        raise UnsupportedImageError(
            "one of its pages must be the image, got a preview, as in a camera's raw file; develop it first"
        )
    return page


def _nodata(page: Any) -> float | None:
    try:
        return float(str(page.tags.valueof(_GDAL_NODATA)).replace(",", "."))
    except ValueError:
        return None


def _mask_page(page: Any) -> Any:
    size = page.imagelength, page.imagewidth
    masks = (other for other in _near_pages(page.parent) if other.is_mask and other.offset != page.offset)
    return next((mask for mask in masks if (mask.imagelength, mask.imagewidth) == size), None)


def declared_by(page: Any) -> tuple[str, ...]:
    return ("missing pixels",) if _nodata(page) is not None or _mask_page(page) is not None else ()


def missing_pixels(page: Any, bands: np.ndarray) -> np.ndarray | None:
    """``(H,W)``: where the mask page is zero, or all of the ``(H,W,bands)`` that are read hold the nodata value."""
    nodata, mask, missing = _nodata(page), _mask_page(page), np.zeros(bands.shape[:2], bool)
    if nodata is not None:
        # The tag is text, and may have fewer or more digits than the samples' type.
        tolerance = 1e-5 if bands.dtype.kind == "f" and abs(nodata) > 1e30 else 0
        with np.errstate(over="ignore", invalid="ignore"):
            value = bands.dtype.type(nodata) if bands.dtype.kind == "f" and not tolerance else np.float64(nodata)
            missing |= np.isclose(bands, value, rtol=tolerance, atol=0, equal_nan=True).all(-1)
    if mask is not None:
        missing |= ~mask.asarray().reshape(*missing.shape, -1).any(-1)
    return missing if missing.any() else None

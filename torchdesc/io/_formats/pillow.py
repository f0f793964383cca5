"""The formats that Pillow decodes by itself. None of them starts another program."""

import contextlib
import io
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, features

from torchdesc._compat.failures import ignoring_failures, reraise_callers_exception
from torchdesc.io._errors import ImageError, ImageTooLargeError, UnknownFormatError, UnsupportedImageError
from torchdesc.io._formats.samples import Request, Samples, from_channels, read_at, size_of, truncated, turned_back

_MARKED = ("JPEG", "PNG", "PPM", "BMP", "WEBP", "GIF", "QOI", "PSD", "DDS", "SUN", "DCX", "ICNS", "XPM", "BLP", "MSP")
# Other files start like these by chance.
_UNMARKED = ("ICO", "CUR", "PCX", "SGI", "DIB", "XBM", "TGA")
_NAMES = "JPEG, PNG, TIFF, HEIC, AVIF, JPEG 2000, JPEG XL, WebP, GIF, BMP, PPM, TGA and the other raster formats"
_INK = ("bits of ink",)
_MAX_REDUCTION = 8
# Beyond this no camera goes. A progressive JPEG holds all its coefficients even when it is decoded smaller.
_MAX_REDUCED_PIXELS = 2**29
# Pillow's own limit lies a little above this.
_SURELY_ALLOWED_PIXELS = 2**26
_raising_the_limit = threading.Lock()


class _Watched(io.BufferedReader):
    """Decoders raise the same exceptions whatever is wrong. Whether they ran out of data tells a truncated file."""

    fell_short = ran_dry = False

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self.fell_short |= size is not None and len(data) < size
        # Since 13.1, Pillow asks for no more than is left, and so for nothing at the end.
        self.ran_dry |= not data and not self.peek(1)
        return data


def _marked_as(start: bytes, formats: Sequence[str]) -> list[str]:
    Image.init()
    found = []
    for name in formats:
        with ignoring_failures():  # A test may expect more bytes than there are.
            accept = Image.OPEN[name][1]
            if accept is None or accept(start[:16]):
                found.append(name)
    return found


def accepts(start: bytes) -> bool:
    return bool(_marked_as(start, _MARKED))


def declarations(file: BinaryIO) -> tuple[str, ...]:
    header = read_at(file, 0, 24)
    return _INK if header.startswith(b"8BPS") and int.from_bytes(header[22:], "big") == 1 else ()


def reads_avif() -> bool:
    return "avif" in features.get_supported_modules()


def has_header(file: BinaryIO) -> bool:
    """Whether more than a mark of a few letters says that this is an image."""
    try:
        return _open(_Watched(io.BytesIO(read_at(file, 0, 2**20))), _MARKED) is not None
    except ImageError as error:
        return isinstance(error, ImageTooLargeError) or size_of(file) > 2**20


@contextlib.contextmanager
def _allowing(pixels: int) -> Iterator[None]:
    """Since 13.1, Pillow holds a JPEG's header to a limit of the whole process. Ours has been checked instead."""
    if pixels <= _SURELY_ALLOWED_PIXELS:
        yield
        return
    with _raising_the_limit:
        before = Image.MAX_IMAGE_PIXELS
        try:
            Image.MAX_IMAGE_PIXELS = before and max(before, pixels)
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _open(file: _Watched, formats: Sequence[str]) -> Any:
    """As ``Image.open``, which would add a limit of its own, and hide why a format's reader gave up."""
    start, failure = read_at(file, 0, 16), None
    for name in _marked_as(start, formats):
        file.seek(0)
        file.fell_short = False
        try:
            return Image.OPEN[name][0](file, "")
        except Image.DecompressionBombError as error:
            raise ImageTooLargeError(f"its pixels are above the limit: {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            reraise_callers_exception(error)
            if name not in _UNMARKED:
                is_cut = file.fell_short or (name == "WEBP" and size_of(file) < int.from_bytes(start[4:8], "little"))
                unsupported = UnsupportedImageError(f"it is a kind of {name} that is not read: {error}")
                failure = truncated() if is_cut else unsupported
    raise failure or UnknownFormatError(f"it is none of {_NAMES}" if start else "the file is empty")


def orientation_of(image: Any) -> Any:
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, TypeError):  # Viewers, too, show an image with broken EXIF as it is stored.
        return None


def _reduce(image: Any, request: Request, file_size: int) -> None:
    """Let a JPEG be decoded as small as suffices, or as the limit demands."""
    if image.height * image.width > 8 * file_size * 64:  # Each block of 64 pixels takes at least one bit.
        return
    factor, longest = 2, max(image.size)
    while factor < _MAX_REDUCTION and longest >= 4 * factor * (request.enough or longest):
        factor *= 2
    while factor < _MAX_REDUCTION and -(-image.height // factor) * -(-image.width // factor) > request.max_pixels:
        factor *= 2
    image.draft(None, (max(image.width // factor, 1), max(image.height // factor, 1)))


def _samples(image: Any) -> Samples:
    if image.mode == "F" or image.mode.startswith("I"):
        return from_channels(np.asarray(image))
    if image.format in ("XBM", "PSD") and image.mode == "1":  # A set bit is ink, which Pillow reads as white.
        samples = from_channels(255 - np.asarray(image.convert("L")))
        return samples._replace(declares=_INK) if image.format == "PSD" else samples
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return from_channels(np.asarray(image.convert(mode + "A" * image.has_transparency_data)))


def _may_reduce(pixels: int, request: Request) -> bool:
    return bool(request.enough) and request.max_pixels < pixels <= _MAX_REDUCED_PIXELS


def read(
    file: BinaryIO,
    request: Request,
    formats: Sequence[str] = _MARKED + _UNMARKED,
    page: int = 0,
    jpeg_size: tuple[int, int] = (0, 0),
) -> Samples:
    """``jpeg_size`` is the height and the width in a JPEG's header."""
    if not _may_reduce(math.prod(jpeg_size), request):
        request.check_size(*jpeg_size)
    with _Watched(io.FileIO(file.fileno(), closefd=False)) as watched:
        with _allowing(math.prod(jpeg_size)):
            image = _open(watched, formats)
        if page:
            image.seek(page)
        size, is_jpeg = (image.height, image.width), image.format in ("JPEG", "MPO")
        if is_jpeg and _may_reduce(math.prod(size), request):
            _reduce(image, request, size_of(watched))
        request.check_size(image.height, image.width)
        # Pillow turns a TIFF by itself, and then forgets the tag.
        turned_by, is_reduced = orientation_of(image) if image.format == "TIFF" else None, size != image.size[::-1]
        watched.fell_short = watched.ran_dry = False
        try:
            samples = _samples(image)._replace(full_size=size if is_reduced else None)
        except Image.DecompressionBombError as error:
            raise ImageTooLargeError(f"its pixels are above the limit: {error}") from None
        except Exception as error:
            reraise_callers_exception(error)
            # Decoders that are written in Python ask for what they need, and the others for large blocks.
            if not isinstance(error, MemoryError) and (
                watched.ran_dry or (watched.fell_short and not isinstance(error, OSError))
            ):
                raise truncated() from None
            raise
        return turned_back(samples, turned_by) if turned_by else samples._replace(orientation=orientation_of(image))

"""Pixels from image files, at the depth that they were stored with."""

import sys
import warnings
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from torchdesc.io import _tiff
from torchdesc.io._atomic import AnyPath

_FORMATS = ("JPEG", "PNG", "TIFF", "PPM", "BMP", "WEBP", "GIF")
_TAGS = ExifTags.Base
_NEEDS_CODECS = "a TIFF of this kind and compression must be read with imagecodecs: pip install imagecodecs"
_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


def _open(file: BinaryIO) -> Any:
    file.seek(0)
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(file, formats=_FORMATS)


def _start(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read(4)


def is_image(path: AnyPath) -> bool:
    """Whether the file starts like an image."""
    try:
        with open(path, "rb") as file:
            if _start(file) not in _tiff.MARKS:
                _open(file)
    except Image.DecompressionBombError:
        return True
    except Exception:
        return False
    return True


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) else tile.args)


def _unpacked_as(file: BinaryIO, raw_mode: str) -> np.ndarray:
    image = _open(file)
    image.tile = [
        tile._replace(args=(raw_mode, *tile.args[1:]) if isinstance(tile.args, tuple) else raw_mode)
        for tile in image.tile
    ]
    return np.asarray(image)


def _deep_colour(file: BinaryIO, image: Any, raw_mode: str) -> np.ndarray:
    """Of 16-bit colour Pillow keeps the high byte. Told the opposite byte order, it keeps the low one."""
    high = np.asarray(image).astype(np.float32)
    if raw_mode == "LA;16B":
        return 256 * high[..., :1] + _unpacked_as(file, "RGBA")[..., 1:2]
    values = 256 * high + _unpacked_as(file, raw_mode[:-1] + _OTHER_BYTE[raw_mode[-1]])
    return (65535 - values[..., :3]) * (1 - values[..., 3:] / 65535) if image.mode == "CMYK" else values[..., :3]


def _samples(file: BinaryIO, image: Any) -> tuple[np.ndarray, float]:
    """Grey or RGB samples, and the value of white."""
    tile: Any = image.tile[0] if image.tile else None
    tags: Any = getattr(image, "tag_v2", {})
    bits = tags.get(_TAGS.BitsPerSample, (0,))[0]
    if tile is not None and tile.codec_name == "ppm" and image.mode in ("L", "I", "RGB"):  # Pillow would round these.
        white, shape = tile.args[-1], (image.height, image.width, len(image.mode))
        dtype = np.dtype(">u2" if white > 255 else "u1")
        file.seek(tile.offset)
        data = file.read(length := int(np.prod(shape)) * dtype.itemsize)
        if len(data) < length:
            raise ValueError("image file is truncated")
        return np.frombuffer(data, dtype).reshape(shape), white
    swapped = bits > 8 and tags.prefix == b"MM" and tile.codec_name == "libtiff" and image.mode in ("F", "I")
    if swapped or (bits > 8 and len(image.getbands()) > 1 and tags.get(_TAGS.PlanarConfiguration) == 2):
        raise ValueError(_NEEDS_CODECS)
    if image.mode == "F" or image.mode.startswith("I"):
        values, white = np.asarray(image), 1 if image.mode == "F" else 4095 if bits == 12 else 65535
        if image.mode == "I" and bits == 32 and tags.get(_TAGS.SampleFormat, (1,))[0] == 1:
            values = values.view(np.uint32)
        return white - values if tags.get(_TAGS.PhotometricInterpretation) == 0 else values, white
    if tile is not None and _raw_mode(tile)[:-1].endswith(";16"):
        return _deep_colour(file, image, _raw_mode(tile)), 65535
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L")), 255
    return np.asarray(image.convert("RGBA" if image.mode in ("P", "PA") else "RGB"))[..., :3], 255


def _turned(pixels: np.ndarray, orientation: Any) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _orientation(image: Any) -> Any:
    try:
        return image.getexif().get(_TAGS.Orientation)
    except (SyntaxError, ValueError):  # Viewers, too, show an image with broken EXIF as it is stored.
        return None


def _check_size(height: int, width: int, max_pixels: int) -> None:
    if height * width > max_pixels:
        raise ValueError(f"its {height}×{width} pixels are above the limit of {max_pixels:,}")


def _decode(file: BinaryIO, upright: bool, max_pixels: int) -> tuple[np.ndarray, float]:
    page = _tiff.deep_page(file) if _start(file) in _tiff.MARKS else None
    if page is not None:
        _check_size(page.imagelength, page.imagewidth, max_pixels)
        samples, white = _tiff.samples(page)
        return _turned(samples, _tiff.orientation(page) if upright else None), white
    image = _open(file)
    _check_size(image.height, image.width, max_pixels)
    # Pillow turns a TIFF by itself, and then forgets the tag.
    turned_by = _orientation(image) if image.format == "TIFF" else None
    samples, white = _samples(file, image)
    if upright:
        return _turned(samples, None if image.format == "TIFF" else _orientation(image)), white
    return _turned(samples, {6: 8, 8: 6}.get(turned_by or 1, turned_by)), white


def _why_unknown(file: BinaryIO) -> str:
    if _start(file) in _tiff.MARKS:
        return f"it is truncated, or {_NEEDS_CODECS}"
    return f"it is truncated or none of {', '.join(_FORMATS)}" if _start(file) else "the file is empty"


def decode(path: AnyPath, upright: bool, max_pixels: int) -> np.ndarray:
    """``(H,W,1)`` or ``(H,W,3)`` in float32."""
    with open(path, "rb") as file:
        try:
            samples, white = _decode(file, upright, max_pixels)
            pixels = np.array(np.atleast_3d(samples), np.float32, order="C")
            return np.divide(pixels, white, out=pixels)
        except UnidentifiedImageError:
            cause = _why_unknown(file)
        except Image.DecompressionBombError:
            cause = f"its pixels are above the limit of {min(max_pixels, 2 * (Image.MAX_IMAGE_PIXELS or 0)):,}"
        except MemoryError:
            raise
        except Exception as error:  # Decoders raise almost anything on damaged data.
            known = "is truncated" in str(error) or "must" in str(error) or "limit" in str(error)
            cause = str(error) if known else f"it is damaged or truncated ({error})"
    raise ValueError(f"cannot read {path}: {cause}")

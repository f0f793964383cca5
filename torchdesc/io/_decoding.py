"""From a file of any format to upright floats."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._compat.failures import ignoring_failures, reraise_callers_exception
from torchdesc.io._atomic import AnyPath
from torchdesc.io._errors import DamagedImageError, ImageError
from torchdesc.io._formats import (
    bit_fields,
    deep_jpeg,
    deep_png,
    foreign,
    heif,
    jpeg_2000,
    jpeg_xl,
    netpbm,
    pfm,
    pillow,
    tiff,
)
from torchdesc.io._formats.samples import Request, Samples, turned

# Lossy formats leave an opaque region's alpha a little below its full value.
_OPAQUE = 0.98
# Pillow takes the rest.
_READERS: tuple[Any, ...] = tiff, heif, jpeg_2000, jpeg_xl, deep_png, deep_jpeg, bit_fields, netpbm, pfm


class Picture(NamedTuple):
    """A decoded image.

    Attributes:
        pixels: ``(H,W,1)`` or ``(H,W,3)`` in float32.
        size: the whole image's height and width, also where fewer pixels were decoded.
        orientation: by which it was turned, as in EXIF.
        is_transparent: whether any of it is.
        has_signed_bytes: which the first release misread.
        has_deep_samples: whether they are floats, or colours of over eight bits.
        missing: ``(H,W)``, true where the file declares that it has no value; or None.
        see_through: ``(H,W)``, true where it is more transparent than its most opaque pixels; or None.
        declares: as :func:`declarations` would give.
    """

    pixels: np.ndarray
    size: tuple[int, ...]
    orientation: Any
    is_transparent: bool
    has_signed_bytes: bool
    has_deep_samples: bool
    missing: np.ndarray | None
    see_through: np.ndarray | None
    declares: tuple[str, ...]


def is_image(path: AnyPath) -> bool:
    """Whether the file starts like an image."""
    try:
        with open(path, "rb") as file:
            start = file.read(netpbm.START_BYTES)
            is_marked = any(reader.accepts(start) for reader in _READERS)
            return is_marked or (pillow.accepts(start) and pillow.has_header(file))
    except OSError:
        return False


def _to_picture(samples: Samples, upright: bool, background: float | None) -> Picture:
    orientation, alpha = samples.orientation if upright else None, samples.alpha
    pixels = np.array(turned(np.atleast_3d(samples.colour), orientation), np.float32, order="C")
    if not pixels.size:
        raise DamagedImageError("it has no pixels")
    np.divide(pixels, samples.white, out=pixels)
    # Many programs write a fourth channel of zeros and mean nothing by it.
    is_transparent = alpha is not None and bool(alpha.any() and (alpha < samples.white).any())
    if alpha is not None and is_transparent and background is not None:
        cover = (turned(alpha, orientation)[..., None].astype(np.float32) / samples.white).clip(0, 1)
        if not samples.is_premultiplied:
            pixels *= cover
        pixels += background * (1 - cover)
    size = turned(np.broadcast_to(0, samples.full_size), orientation).shape if samples.full_size else pixels.shape[:2]
    missing = None if samples.missing is None else turned(samples.missing, orientation)
    see_through = turned(alpha < _OPAQUE * alpha.max(), orientation) if alpha is not None and is_transparent else None
    has_signed_bytes = samples.colour.dtype == np.int8
    is_deep = samples.colour.dtype.kind == "f" or (samples.white > 255 and (pixels.shape[2] > 1 or alpha is not None))
    return Picture(
        pixels, size, orientation, is_transparent, has_signed_bytes, is_deep, missing, see_through, samples.declares
    )


def declarations(path: AnyPath) -> tuple[str, ...]:
    """Names the crop, the missing pixels or the bits of ink that the file declares, without decoding it.

    ``extract`` records these names, and makes an output again if its record lacks them.
    """
    with ignoring_failures(), open(path, "rb", buffering=0) as file:  # Decoding will name any fault.
        start = file.read(netpbm.START_BYTES)
        return next((reader.declarations(file) for reader in (tiff, heif, pillow) if reader.accepts(start)), ())
    return ()


def decode(path: AnyPath, request: Request, upright: bool, background: float | None) -> Picture:
    # Without a buffer of its own, so that a reader may wrap the file anew.
    with open(path, "rb", buffering=0) as file:
        start = file.read(netpbm.START_BYTES)
        try:
            reader = next((reader for reader in _READERS if reader.accepts(start)), pillow)
            return _to_picture(reader.read(file, request), upright, background)
        except MemoryError:
            raise
        except Exception as error:  # Decoders raise almost anything on damaged data.
            reraise_callers_exception(error)
            # Asked only now, because a DICOM file may also be a sound TIFF.
            cause = foreign.refusal(start) or error
            if isinstance(cause, ImageError):
                raise type(cause)(f"cannot read {path}: {cause}") from None
            raise DamagedImageError(f"cannot read {path}: it is damaged or truncated ({error})") from error

"""What the readers take and give."""

import importlib
import io
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchdesc.io._errors import ForeignFormatError, ImageTooLargeError, MissingDecoderError, TruncatedImageError

# EXIF's orientations, by the steps that make an image upright. Transposing comes first.
TRANSPOSED, MIRRORED_DOWN, MIRRORED_ACROSS = (5, 6, 7, 8), (3, 4, 7, 8), (2, 3, 6, 7)


class Request(NamedTuple):
    """``enough`` is a longer side that suffices, if an image above ``max_pixels`` may be decoded smaller."""

    max_pixels: int
    enough: int | None = None

    def check_size(self, height: int, width: int) -> None:
        if height * width > self.max_pixels:
            raise ImageTooLargeError(f"its {height}×{width} pixels are above the limit of {self.max_pixels:,}")


class Samples(NamedTuple):
    """An image as it is stored.

    Attributes:
        colour: ``(H,W)``, or ``(H,W,1 or 3)``.
        white: the value of white, and of opaque.
        alpha: ``(H,W)``, or None.
        orientation: as in EXIF.
        is_premultiplied: whether the colour is already multiplied by the alpha.
        full_size: the height and width, if it was decoded smaller.
        missing: ``(H,W)``, true where the file declares that it has no value; or None.
        declares: the names of what its header declares beyond the pixels, such as ``"crop"``.
    """

    colour: np.ndarray
    white: float
    alpha: np.ndarray | None = None
    orientation: Any = None
    is_premultiplied: bool = False
    full_size: tuple[int, int] | None = None
    missing: np.ndarray | None = None
    declares: tuple[str, ...] = ()


def white_of(values: np.ndarray, bits: int | None = None) -> float:
    """The one rule of scaling. Wider integers mostly hold a camera's sixteen bits."""
    return 1 if values.dtype.kind == "f" else 2 ** min(bits or 8 * values.itemsize, 16) - 1


def from_channels(values: np.ndarray, bits: int | None = None) -> Samples:
    """Grey or RGB, each with or without alpha."""
    values = np.atleast_3d(values)
    colours = 1 if values.shape[2] < 3 else 3
    alpha = values[..., colours] if values.shape[2] > colours else None
    return Samples(values[..., :colours], white_of(values, bits), alpha)


def turned(pixels: np.ndarray, orientation: Any) -> np.ndarray:
    if orientation in TRANSPOSED:
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in MIRRORED_DOWN else 1, :: -1 if orientation in MIRRORED_ACROSS else 1]


def turned_back(samples: Samples, orientation: Any) -> Samples:
    """For a decoder that has turned the image by itself."""
    back = {6: 8, 8: 6}.get(orientation, orientation)
    alpha = None if samples.alpha is None else turned(samples.alpha, back)
    return samples._replace(colour=turned(samples.colour, back), alpha=alpha, orientation=orientation)


def decoder(package: str, kind: str, codec: str | None = None) -> Any:
    """A package that reads a kind of image, with a codec that some of its builds leave out."""
    try:
        module = importlib.import_module(package)
        if codec is None or getattr(module, codec).available:
            return module
    except (ImportError, AttributeError):
        pass
    raise MissingDecoderError(
        f"{kind} needs a decoder that is missing: pip install --upgrade {package.replace('_', '-')}"
    )


def not_read(kind: str, advice: str) -> ForeignFormatError:
    return ForeignFormatError(f"it is {kind}, which is not read; {advice}")


def truncated() -> TruncatedImageError:
    return TruncatedImageError("image file is truncated")


def size_of(file: BinaryIO) -> int:
    return file.seek(0, io.SEEK_END)


def read_at(file: BinaryIO, start: int, count: int = -1) -> bytes:
    file.seek(start)
    return file.read(count)

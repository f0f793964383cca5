"""BMP whose pixels are words with a mask for each channel. Pillow knows only the usual masks."""

import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from torchdesc.io._errors import UnsupportedImageError
from torchdesc.io._formats import pillow
from torchdesc.io._formats.samples import Request, Samples, read_at, truncated

_HEADER = struct.Struct("<2s8xIIiiHHI20x4I")
_BIT_FIELDS, _ALPHA_BIT_FIELDS = 3, 6
# The shortest headers that have room for three masks behind them, and for the alpha's within.
_PLAIN_HEADER, _ALPHA_HEADER = 40, 56


class _Header(NamedTuple):
    mark: bytes
    pixels_at: int
    length: int
    width: int
    height: int  # Negative if the top row comes first.
    planes: int
    bits: int
    compression: int
    red: int
    green: int
    blue: int
    alpha: int


def _header(start: bytes) -> _Header:
    return _Header(*_HEADER.unpack(start[: _HEADER.size].ljust(_HEADER.size, b"\0")))


def accepts(start: bytes) -> bool:
    header = _header(start)
    has_masks = header.length >= _PLAIN_HEADER and header.compression in (_BIT_FIELDS, _ALPHA_BIT_FIELDS)
    return header.mark == b"BM" and header.bits in (16, 32) and has_masks


def _channel(words: np.ndarray, mask: int) -> np.ndarray:
    """From 0 to 1."""
    lowest_bit = mask & -mask or 1
    return ((words & mask) // lowest_bit).astype(np.float32) / max(mask // lowest_bit, 1)


def read(file: BinaryIO, request: Request) -> Samples:
    try:
        return pillow.read(file, request, ("BMP",))
    except UnsupportedImageError:
        header = _header(read_at(file, 0, _HEADER.size))
    height, width = abs(header.height), header.width
    request.check_size(height, width)
    row_bytes = (width * header.bits + 31) // 32 * 4
    data = read_at(file, header.pixels_at, height * row_bytes)
    if len(data) < height * row_bytes:
        raise truncated()
    words = np.frombuffer(data, f"<u{header.bits // 8}").reshape(height, -1)[:, :width].astype(np.uint32)
    words = words[::-1] if header.height > 0 else words
    has_alpha = header.alpha and (header.length >= _ALPHA_HEADER or header.compression == _ALPHA_BIT_FIELDS)
    colour = np.dstack([_channel(words, mask) for mask in (header.red, header.green, header.blue)])
    return Samples(colour, 1, _channel(words, header.alpha) if has_alpha else None)

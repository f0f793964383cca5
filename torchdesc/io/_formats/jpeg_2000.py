"""JPEG 2000, in its container or bare."""

from typing import BinaryIO

from torchdesc.io._formats import pillow
from torchdesc.io._formats.boxes import first_box, number
from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, truncated

_BARE, _BOXED, _END = b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ", b"\xff\xd9"
_EIGHT_UNSIGNED_BITS = 7


def accepts(start: bytes) -> bool:
    return start.startswith((_BARE, _BOXED))


def read(file: BinaryIO, request: Request) -> Samples:
    data = read_at(file, 0)
    stream = memoryview(data) if data.startswith(_BARE) else first_box(memoryview(data), b"jp2c")
    right, bottom, left, top = (number(stream, start, 4) for start in (8, 12, 16, 20))
    request.check_size(bottom - top, right - left)
    if _END not in bytes(stream[-256:]):  # The decoder would return what it has.
        raise truncated()
    precision = number(stream, 42, 1)
    if precision == _EIGHT_UNSIGNED_BITS:  # Pillow knows more colour spaces, but rounds to bytes.
        return pillow.read(file, request, ("JPEG2000",))
    values = decoder("imagecodecs", "JPEG 2000", "JPEG2K").jpeg2k_decode(data, planar=False)
    return from_channels(values, precision % 128 + 1)

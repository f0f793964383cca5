"""JPEG of other than eight bits a sample, as scanners and instruments write it, which Pillow declines."""

import contextlib
from collections.abc import Iterator
from typing import BinaryIO

from PIL import ExifTags, Image

from torchdesc.io._formats import pillow
from torchdesc.io._formats.boxes import number
from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, truncated

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_EXIF_MARKER, _SCAN_MARKER, _PADDING = 0xE1, 0xDA, 0xFF


def accepts(start: bytes) -> bool:
    """Any JPEG, since its depth may stand far behind its start."""
    return start.startswith(b"\xff\xd8\xff")


def _segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The marker and content of each segment before the pixels, as far as they make sense."""
    at = 2
    while len(head := read_at(file, at, 4)) == 4 and head[0] == _PADDING and head[1] != _SCAN_MARKER:
        if head[1] == _PADDING:
            at += 1
            continue
        length = max(int.from_bytes(head[2:], "big"), 2)
        yield head[1], file.read(length - 2)
        at += 2 + length


def _orientation(file: BinaryIO) -> int | None:
    for marker, content in _segments(file):
        if marker == _EXIF_MARKER and content.startswith(b"Exif"):
            with contextlib.suppress(SyntaxError, ValueError, TypeError):
                exif = Image.Exif()
                exif.load(content)
                return exif.get(ExifTags.Base.Orientation)
    return None


def read(file: BinaryIO, request: Request) -> Samples:
    frame = next((memoryview(content) for marker, content in _segments(file) if marker in _FRAME_MARKERS), None)
    size = (number(frame, 1, 2), number(frame, 3, 2)) if frame else (0, 0)
    if not frame or frame[0] == 8 or number(frame, 5, 1) not in (1, 3):
        return pillow.read(file, request, jpeg_size=size)
    request.check_size(*size)
    data = read_at(file, 0)
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:  # The decoder would fill up what is missing.
        raise truncated()
    values = decoder("imagecodecs", f"JPEG of {frame[0]} bits", "JPEG8").jpeg8_decode(data)
    return from_channels(values, frame[0])._replace(orientation=_orientation(file))

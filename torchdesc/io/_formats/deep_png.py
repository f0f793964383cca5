"""PNG of sixteen bits a sample, whose colour Pillow would round."""

import io
import struct
from typing import Any, BinaryIO

from PIL import ExifTags, Image, PngImagePlugin

from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, truncated

_MARK, _NO_PIXELS = b"\x89PNG\r\n\x1a\n", b"\0\0\0\0IDAT"
_DEPTH_AT = 24
# A chunk's length, name and checksum.
_CHUNK_FRAME = 12
_METADATA = b"IHDR", b"eXIf", b"tEXt", b"zTXt", b"iTXt"


def accepts(start: bytes) -> bool:
    return start.startswith(_MARK) and start[_DEPTH_AT : _DEPTH_AT + 1] == b"\x10"


def _orientation(data: bytes) -> Any:
    """The EXIF orientation, or None.

    Its chunk may come after the pixels, which Pillow would decode to get there. So Pillow gets a copy without them.
    """
    kept, at = [_MARK], len(_MARK)
    while at + 8 <= len(data) and (name := data[at + 4 : at + 8]) != b"IEND":
        end = at + _CHUNK_FRAME + int.from_bytes(data[at : at + 4], "big")
        if name in _METADATA:
            kept.append(data[at:end])
        at = end
    try:
        image = PngImagePlugin.PngImageFile(io.BytesIO(b"".join([*kept, _NO_PIXELS])))
        return Image.Image.getexif(image).get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, TypeError, OSError):  # Broken metadata leave the image as it is stored.
        return None


def read(file: BinaryIO, request: Request) -> Samples:
    width, height = struct.unpack(">II", read_at(file, 16, 8))
    request.check_size(height, width)
    data = read_at(file, 0)
    if b"\0\0\0\0IEND" not in data:
        raise truncated()
    samples = from_channels(decoder("imagecodecs", "PNG of 16 bits", "PNG").png_decode(data))
    return samples._replace(orientation=_orientation(data))

"""PNG of sixteen bits a sample, whose colour Pillow would round."""

import io
import struct
from typing import BinaryIO

from PIL import PngImagePlugin

from torchdesc.io._formats.pillow import orientation_of
from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, truncated

_DEPTH_AT = 24


def accepts(start: bytes) -> bool:
    return start.startswith(b"\x89PNG\r\n\x1a\n") and start[_DEPTH_AT : _DEPTH_AT + 1] == b"\x10"


def read(file: BinaryIO, request: Request) -> Samples:
    width, height = struct.unpack(">II", read_at(file, 16, 8))
    request.check_size(height, width)
    data = read_at(file, 0)
    if b"\0\0\0\0IEND" not in data:
        raise truncated()
    samples = from_channels(decoder("imagecodecs", "PNG of 16 bits", "PNG").png_decode(data))
    return samples._replace(orientation=orientation_of(PngImagePlugin.PngImageFile(io.BytesIO(data))))

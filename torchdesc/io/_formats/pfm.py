"""The portable float map, in grey and in colour. Pillow knows only the grey kind."""

import re
from typing import BinaryIO

import numpy as np

from torchdesc.io._formats.samples import Request, Samples, read_at, truncated

_HEADER = re.compile(rb"P([Ff])\s+(\d+)\s+(\d+)\s+([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s")
_HEADER_BYTES = 256


def accepts(start: bytes) -> bool:
    return _HEADER.match(start[:_HEADER_BYTES]) is not None


def read(file: BinaryIO, request: Request) -> Samples:
    header = _HEADER.match(read_at(file, 0, _HEADER_BYTES))
    assert header is not None
    kind, width, height, scale = header[1], int(header[2]), int(header[3]), float(header[4])
    request.check_size(height, width)
    shape = height, width, 3 if kind == b"F" else 1
    length, start = 4 * height * width * shape[2], header.end()
    # A header that was written in text mode on Windows ends in two bytes.
    if header[0].endswith(b"\r") and b"\r\n" in header[0]:
        start += 1
    data = read_at(file, start, length)
    if len(data) < length:
        raise truncated()
    # The scale's sign gives the byte order. Its size names a unit, and does not change the values. Rows run upwards.
    return Samples(np.frombuffer(data, "<f4" if scale < 0 else ">f4").reshape(shape)[::-1], 1)

"""Binary PGM and PPM whose white is not 255, which Pillow would round."""

import re
from typing import BinaryIO

import numpy as np

from torchdesc.io._formats.samples import Request, Samples, read_at, truncated

# A comment takes its line's end with it. So a header can be read in only one way, and a bad one fails quickly.
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([56])%s(\d+)%s(\d+)%s(?!0*255\s)0*([1-9]\d{0,4})\s" % (_GAP, _GAP, _GAP))
START_BYTES = 4096


def accepts(start: bytes) -> bool:
    return _HEADER.match(start) is not None


def read(file: BinaryIO, request: Request) -> Samples:
    header = _HEADER.match(read_at(file, 0, START_BYTES))
    assert header is not None
    kind, width, height, white = map(int, header.groups())
    request.check_size(height, width)
    channels, dtype = 1 if kind == 5 else 3, np.dtype(">u2" if white > 255 else "u1")
    data = read_at(file, header.end(), length := height * width * channels * dtype.itemsize)
    if len(data) < length:
        raise truncated()
    return Samples(np.frombuffer(data, dtype).reshape(height, width, channels), white)

"""JPEG XL. Its decoder tells neither the size beforehand nor the depth, so the header is read here."""

from typing import BinaryIO

from torchdesc.io._formats.boxes import boxes
from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, truncated

_BARE, _BOXED = b"\xff\x0a", b"\0\0\0\x0cJXL "
_ASPECTS = None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)

# A field is one of four forms, each an offset and a number of bits that are added to it.
_Forms = tuple[tuple[int, int], ...]
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_PREVIEW_SIDE, _PREVIEW_EIGHTHS = ((1, 6), (65, 8), (321, 10), (1345, 12)), ((16, 0), (32, 0), (1, 5), (33, 9))
_ANIMATION = (
    ((100, 0), (1000, 0), (1, 10), (1, 30)),
    ((1, 0), (1001, 0), (1, 8), (1, 10)),
    ((0, 0), (0, 3), (0, 16), (0, 32)),
)
_DEPTH = (8, 0), (10, 0), (12, 0), (1, 6)


class _Header:
    """The first fields of a codestream. ``bits`` is None for floats."""

    def __init__(self, stream: bytes) -> None:
        self._rest, self._left = int.from_bytes(stream, "little"), 8 * len(stream)
        self._take(16)
        self.height, self.width = self._size()
        self.orientation = 1
        self.bits: int | None = 8
        if not self._take(1):
            if self._take(1):
                self.orientation = 1 + self._take(3)
                self._skip_extras()
            self.bits = None if self._take(1) else self._field(_DEPTH)

    def _take(self, count: int) -> int:
        value, self._rest, self._left = self._rest % 2**count, self._rest >> count, self._left - count
        if self._left < 0:
            raise truncated()
        return value

    def _field(self, forms: _Forms) -> int:
        offset, count = forms[self._take(2)]
        return offset + self._take(count)

    def _size(self) -> tuple[int, int]:
        side = (lambda: 8 * (1 + self._take(5))) if self._take(1) else (lambda: self._field(_SIDE))
        height, aspect = side(), _ASPECTS[self._take(3)]
        return height, side() if aspect is None else height * aspect[0] // aspect[1]

    def _skip_extras(self) -> None:
        """The size to show it at, the preview's size, and an animation's timing."""
        if self._take(1):
            self._size()
        if self._take(1):
            forms = _PREVIEW_EIGHTHS if self._take(1) else _PREVIEW_SIDE
            self._field(forms)
            if not self._take(3):
                self._field(forms)
        if self._take(1):
            for timing in _ANIMATION:
                self._field(timing)
            self._take(1)


def accepts(start: bytes) -> bool:
    return start.startswith((_BARE, _BOXED))


def read(file: BinaryIO, request: Request) -> Samples:
    data = stream = read_at(file, 0)
    if data.startswith(_BOXED):
        parts = [
            content[4 * (name == b"jxlp") :] for name, content in boxes(memoryview(data)) if name in (b"jxlc", b"jxlp")
        ]
        stream = b"".join(part[:64] for part in parts)
    header = _Header(stream[:64])
    request.check_size(header.height, header.width)
    values = decoder("imagecodecs", "JPEG XL", "JPEGXL").jpegxl_decode(data, index=0, keeporientation=True)
    if values.ndim == 3 and values.shape[:2] != (header.height, header.width):  # Several bands, each a plane.
        values = values[0]
    return from_channels(values, header.bits)._replace(orientation=header.orientation)

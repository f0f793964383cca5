"""HEIC and AVIF. The container says how to turn them; their EXIF repeats that, and is not obeyed."""

import contextlib
import math
import operator
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchdesc.io._errors import MissingDecoderError, UnsupportedImageError
from torchdesc.io._formats import pillow
from torchdesc.io._formats.boxes import boxes, first_box, number
from torchdesc.io._formats.samples import Request, Samples, decoder, from_channels, read_at, turned, turned_back

_BRANDS = {b"avif", b"avis", b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"}


class _Header(NamedTuple):
    """``av1_bits`` is None in a file of another codec. ``crop`` is the stored rows and columns to show, or None."""

    height: int
    width: int
    orientation: int
    av1_bits: int | None
    crop: tuple[slice, slice] | None

    @property
    def declares(self) -> tuple[str, ...]:
        return ("crop",) if self.av1_bits is not None and self.crop is not None else ()


def accepts(start: bytes) -> bool:
    brands = start[8 : int.from_bytes(start[:4], "big")]
    return start[4:8] == b"ftyp" and any(brands[at : at + 4] in _BRANDS for at in range(0, len(brands), 4))


def _indices_of(item: int, links: memoryview) -> list[int]:
    """Of an item's properties, counted from one."""
    id_length, index_length, at = 4 if links[0] else 2, 1 + (links[3] & 1), 8
    for _ in range(number(links, 4, 4)):
        owner, count, at = number(links, at, id_length), links[at + id_length], at + id_length + 1
        if owner == item:
            return [
                number(links, at + i * index_length, index_length) % 2 ** (8 * index_length - 1) for i in range(count)
            ]
        at += count * index_length
    return []


def _crop(aperture: memoryview, height: int, width: int) -> tuple[slice, slice]:
    """From a ``clap`` box: four fractions, the size and then the offset of the centre, each with x first."""
    numbers = struct.unpack_from(">4IiIiI", aperture)
    shown_width, shown_height, right, down = map(operator.truediv, numbers[::2], numbers[1::2])

    def span(length: int, shown: float, offset: float) -> slice:
        start = math.floor((length - shown) / 2 + offset)
        return slice(max(start, 0), max(start + round(shown), 0))

    return span(height, shown_height, down), span(width, shown_width, right)


def _header(data: memoryview) -> _Header:
    meta = first_box(data, b"meta")[4:]
    primary, all_properties = first_box(meta, b"pitm"), first_box(meta, b"iprp")
    listed = list(boxes(first_box(all_properties, b"ipco")))
    indices = _indices_of(number(primary, 4, 4 if primary[0] else 2), first_box(all_properties, b"ipma"))
    own, probe = [listed[index - 1] for index in indices if index], np.arange(6).reshape(2, 3)
    shown = probe
    for name, content in own:
        if name in (b"irot", b"imir"):
            shown = np.rot90(shown, content[0] & 3) if name == b"irot" else np.flip(shown, content[0] & 1)
    orientation = next(code for code in range(1, 9) if np.array_equal(turned(probe, code), shown))
    # A grid's codec is a property of its tiles.
    name, codec = next(((name, content) for name, content in own + listed if name in (b"av1C", b"hvcC")), (b"", b""))
    bits = {0: 8, 2: 10, 3: 12}[codec[2] >> 5 & 3] if name == b"av1C" else None
    extent = dict(own)[b"ispe"]
    height, width = number(extent, 8, 4), number(extent, 4, 4)
    crop = _crop(dict(own)[b"clap"], height, width) if b"clap" in dict(own) else None
    return _Header(height, width, orientation, bits, crop)


def _without_tracks(data: bytes) -> bytes:
    """An animated AVIF as a file of only its still image, which is its first frame.

    Given tracks, imagecodecs writes all their frames into room for one, even when it is asked for one.
    """
    still, at = bytearray(data), 0
    for name, content in boxes(memoryview(data)):
        start = at + (16 if number(memoryview(data), at, 4) == 1 else 8)
        if name == b"moov":
            still[at + 4 : at + 8] = b"free"
        elif name == b"ftyp":
            still[start : start + len(content)] = bytes(content).replace(b"avis", b"avif")
        at = start + len(content)
    return bytes(still)


def _heic_decoder() -> Any:
    """The two packages have one interface. Only pillow-heif still gets fixes."""
    with contextlib.suppress(MissingDecoderError):
        return decoder("pillow_heif", "HEIC")
    with contextlib.suppress(MissingDecoderError):
        return decoder("pi_heif", "HEIC")
    raise MissingDecoderError("HEIC needs a decoder that is missing: pip install --upgrade pillow-heif")


def declarations(file: BinaryIO) -> tuple[str, ...]:
    return _header(memoryview(read_at(file, 0))).declares


def read(file: BinaryIO, request: Request) -> Samples:
    data = read_at(file, 0)
    top = dict(boxes(memoryview(data)))
    if b"moov" in top and b"meta" not in top:
        if b"avis" in bytes(top[b"ftyp"]) and pillow.reads_avif():
            return pillow.read(file, request, ("AVIF",))
        raise UnsupportedImageError("it is a HEIF sequence without a still image")
    header = _header(memoryview(data))
    request.check_size(header.height, header.width)
    if header.av1_bits is not None:
        values = decoder("imagecodecs", "AVIF", "AVIF").avif_decode(_without_tracks(data), index=0)
        values = values if header.crop is None else values[header.crop]
        return from_channels(values, header.av1_bits)._replace(orientation=header.orientation, declares=header.declares)
    # This decoder crops and turns the image by itself.
    image = _heic_decoder().open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    samples = from_channels(np.array(image), image.info["bit_depth"])
    return turned_back(samples._replace(is_premultiplied=image.premultiplied_alpha), header.orientation)

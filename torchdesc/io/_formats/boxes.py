"""The boxes in which HEIF, AVIF, JPEG 2000 and JPEG XL keep their parts."""

from collections.abc import Iterator

from torchdesc.io._formats.samples import truncated


def number(data: memoryview, start: int, length: int) -> int:
    if start + length > len(data):
        raise truncated()
    return int.from_bytes(data[start : start + length], "big")


def boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each box's name and content. Bytes after the last box, which some phones append, are left alone."""
    while len(data) >= 8 and bytes(data[4:8]).replace(b" ", b"").isalnum():
        length, head = number(data, 0, 4), 8
        if length == 1:
            length, head = number(data, 8, 8), 16
        length = length or len(data)
        if length > len(data):
            raise truncated()
        yield bytes(data[4:8]), data[head:length]
        data = data[max(length, head) :]


def first_box(data: memoryview, name: bytes) -> memoryview:
    for found, content in boxes(data):
        if found == name:
            return content
    raise truncated()

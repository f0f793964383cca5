"""Formats that are not read, but are named in the refusal."""

from torchdesc.io._errors import ForeignFormatError
from torchdesc.io._formats.samples import not_read

RAW = "a camera's raw file", "develop it first"
_DICOM = "a DICOM file", "convert it, for example with pydicom"
_EXR = "an OpenEXR file", "convert it to a TIFF of floats"
_RADIANCE = "a Radiance HDR file", "convert it to a TIFF of floats"

# Where a mark stands, the mark, and what it means. Most raw files are TIFFs, and are told by their pages instead.
_MARKS = (
    (128, b"DICM", _DICOM),
    (0, b"\x76\x2f\x31\x01", _EXR),
    (0, b"#?RADIANCE", _RADIANCE),
    (0, b"#?RGBE", _RADIANCE),
    (4, b"ftypcrx ", RAW),  # Canon CR3
    (6, b"HEAPCCDR", RAW),  # Canon CRW
    (0, b"FUJIFILMCCD-RAW", RAW),
    (0, b"IIRO", RAW),  # Olympus has three marks.
    (0, b"IIRS", RAW),
    (0, b"MMOR", RAW),
    (0, b"IIU\0", RAW),  # Panasonic
    (0, b"\0MRM", RAW),  # Minolta
    (0, b"FOVb", RAW),  # Sigma
)


def refusal(start: bytes) -> ForeignFormatError | None:
    """For a file with these first bytes, if it is of one of these formats."""
    return next((not_read(*meaning) for at, mark, meaning in _MARKS if start.startswith(mark, at)), None)

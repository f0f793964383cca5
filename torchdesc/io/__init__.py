"""Images and features in files."""

from torchdesc.io._errors import (
    DamagedImageError,
    ImageError,
    ImageTooLargeError,
    MissingDecoderError,
    TruncatedImageError,
    UnknownFormatError,
    UnsupportedImageError,
)
from torchdesc.io._feature_files import FeatureFile, load_features, save_features
from torchdesc.io._images import read_image
from torchdesc.io._text_files import read_lowe, write_colmap, write_lowe

__all__ = [
    "DamagedImageError",
    "FeatureFile",
    "ImageError",
    "ImageTooLargeError",
    "MissingDecoderError",
    "TruncatedImageError",
    "UnknownFormatError",
    "UnsupportedImageError",
    "load_features",
    "read_image",
    "read_lowe",
    "save_features",
    "write_colmap",
    "write_lowe",
]

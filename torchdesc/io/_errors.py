"""Why an image cannot be read."""


class ImageError(ValueError):
    """The file opens, but gives no image."""


class UnknownFormatError(ImageError):
    """It is in none of the formats that are read."""


class UnsupportedImageError(ImageError):
    """Its format is known, but not this kind of it."""


class ForeignFormatError(UnknownFormatError, UnsupportedImageError):
    """Its format can be named, but is none of those that are read. Either base class catches it."""


class MissingDecoderError(UnsupportedImageError):
    """The package that reads its format is not installed."""


class DamagedImageError(ImageError):
    """Its data make no sense to the decoder."""


class TruncatedImageError(DamagedImageError):
    """It ends before its data do."""


class ImageTooLargeError(ImageError):
    """It has more pixels than the limit."""

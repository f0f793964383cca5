import struct
import sys
import zlib

import cv2
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageOps

import torchdesc as td
from tests.common import pair_frames, picture
from tests.features import needs_avif

imagecodecs = pytest.importorskip("imagecodecs")
pillow_heif = pytest.importorskip("pillow_heif")

GREY = picture("astronaut")[60:156, 150:278]
DEEP = GREY.astype(np.uint16) * 257
PREDICT = [cv2.IMWRITE_TIFF_COMPRESSION, 8, cv2.IMWRITE_TIFF_PREDICTOR, 3]
# Every sample has a low byte of its own.
COLOUR = np.random.default_rng(0).integers(0, 65536, (9, 11, 4), np.uint16)


def pillow(mode, kind, **options):
    return lambda path: Image.fromarray(GREY).convert(mode).save(path, kind, **options)


def netpbm(mark, pixels, white):
    header = f"{mark}\n# a comment\n{pixels.shape[1]} {pixels.shape[0]}\n{white}\n".encode()
    body = " ".join(map(str, pixels.ravel())).encode() if mark in ("P2", "P3") else pixels.astype(">u2").tobytes()
    return lambda path: path.write_bytes(header + body)


def deep_png(pixels):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width, channels = pixels.shape
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, [0, 4, 2, 6][channels - 1], 0, 0, 0))
    body = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)))
    return lambda path: path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + body + chunk(b"IEND", b""))


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def encoded(codec, pixels, **options):
    return lambda path: path.write_bytes(getattr(imagecodecs, f"{codec}_encode")(pixels, **options))


def heic(pixels, bits=8, **options):
    def write(path):
        values = np.dstack([pixels << 16 - bits if bits > 8 else pixels] * 3)
        image = pillow_heif.from_bytes("RGB;16" if bits > 8 else "RGB", pixels.shape[::-1], values.tobytes())
        image.save(path, quality=-1, chroma=444, **options)

    return write


LOSSLESS = {
    **{f"png-{mode}": pillow(mode, "PNG") for mode in ("L", "LA", "RGB", "RGBA", "P")},
    **{f"tiff-{mode}": pillow(mode, "TIFF") for mode in ("L", "RGB", "RGBA", "P", "CMYK")},
    **{f"bmp-{mode}": pillow(mode, "BMP") for mode in ("L", "RGB", "P")},
    "png-transparent-palette": pillow("P", "PNG", transparency=bytes(range(256))),
    "png-16": deep_png(DEEP[..., None]),
    "tiff-lzw": pillow("RGB", "TIFF", compression="tiff_lzw"),
    "tiff-16": tiff(DEEP),
    "tiff-16-big-endian": tiff(DEEP, byteorder=">"),
    "tiff-16-deflate": tiff(DEEP, compression="zlib"),
    "tiff-16-inverted": tiff(65535 - DEEP, photometric="miniswhite"),
    "tiff-8-inverted": tiff(255 - GREY, photometric="miniswhite"),
    "tiff-float": tiff(GREY / np.float32(255)),
    "tiff-float-big-endian": tiff(GREY / np.float32(255), byteorder=">"),
    "tiff-float-big-endian-deflate": tiff(GREY / np.float32(255), byteorder=">", compression="zlib"),
    "tiff-float-lzw": lambda path: Image.fromarray(GREY / np.float32(255)).save(path, "TIFF", compression="tiff_lzw"),
    "tiff-float-predictor": lambda path: path.write_bytes(cv2.imencode(".tiff", GREY / np.float32(255), PREDICT)[1]),
    "tiff-16-lzw": lambda path: path.write_bytes(cv2.imencode(".tiff", DEEP)[1]),
    "tiff-float64": tiff(GREY / 255),
    "tiff-float-rgb": tiff(np.dstack([GREY / np.float32(255)] * 3), photometric="rgb"),
    "pgm": pillow("L", "PPM"),
    "ppm": pillow("RGB", "PPM"),
    "pgm-16": netpbm("P5", DEEP, 65535),
    "pgm-10": netpbm("P5", 4 * GREY.astype(int), 1020),
    "pgm-text": netpbm("P2", GREY, 255),
    "pgm-text-16": netpbm("P2", DEEP, 65535),
    "webp": pillow("RGB", "WEBP", lossless=True),
    "gif": pillow("L", "GIF"),
    **{
        f"{kind}-{mode}": pillow(mode, kind)
        for kind in ("TGA", "PCX", "SGI", "JPEG2000", "DIB")
        for mode in ("L", "RGB")
    },
    "tga-rle": pillow("RGBA", "TGA", compression="tga_rle"),
    "qoi": encoded("qoi", np.dstack([GREY] * 3)),
    "j2k": encoded("jpeg2k", GREY, codecformat="j2k"),
    "jp2-16": encoded("jpeg2k", np.dstack([DEEP] * 3)),
    "jxl": encoded("jpegxl", GREY, lossless=True),
    "jxl-16-boxed": encoded("jpegxl", np.dstack([DEEP] * 3), lossless=True, usecontainer=True),
    "avif": encoded("avif", np.dstack([GREY] * 3)),
    "tiff-four-bands": tiff(
        np.dstack([GREY, *[GREY[::-1]] * 3]), photometric="minisblack", planarconfig="contig", extrasamples=[0] * 3
    ),
    "tiff-seven-planes": tiff(np.stack([DEEP, *[DEEP[::-1]] * 6]), photometric="minisblack", planarconfig="separate"),
    "tiff-associated": tiff(np.dstack([GREY, GREY * 0 + 255]), photometric="minisblack", extrasamples=[1]),
    "tiff-big": tiff(GREY, bigtiff=True, byteorder=">"),
    "tiff-zstd-tiles": tiff(DEEP, compression="zstd", predictor=True, tile=(32, 32), bigtiff=True),
    "tiff-cmyk-planes": tiff(np.stack([255 - GREY] * 3 + [GREY * 0]), photometric="separated", planarconfig="separate"),
}
LOSSY = {
    "jpeg": pillow("L", "JPEG", quality=100),
    "jpeg-progressive": pillow("RGB", "JPEG", quality=100, progressive=True),
    "heic": heic(GREY),
    "tiff-jpeg": tiff(np.dstack([GREY] * 3), compression="jpeg", compressionargs={"level": 100}),
    "tiff-ycbcr": pillow("YCbCr", "TIFF", compression="tiff_lzw"),
    "jpeg-cmyk": pillow("CMYK", "JPEG", quality=100),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "un été à Zürich.JPG"


@pytest.mark.parametrize("kind", LOSSLESS)
def test_every_lossless_form_gives_the_same_pixels(kind, path):
    LOSSLESS[kind](path)
    assert torch.equal(td.io.read_image(path), torch.from_numpy(GREY)[None] / 255)
    assert td.io.read_image(str(path), grey=False).shape == (3, *GREY.shape)


@pytest.mark.parametrize("kind", LOSSY)
def test_jpeg_gives_nearly_the_same_features(kind, path):
    LOSSY[kind](path)
    frames = [td.SIFT(50)(image).frames for image in (td.io.read_image(path), torch.from_numpy(GREY)[None])]
    assert pair_frames(*frames, 0.3, 0.05, 0.1)[0].float().mean() >= 0.9


@pytest.mark.parametrize(
    ("write", "channels"),
    [
        *[(deep_png(COLOUR[..., :count]), 1 if count < 3 else 3) for count in (1, 2, 3, 4)],
        (tiff(COLOUR[..., :3], photometric="rgb"), 3),
        (tiff(COLOUR[..., :3], photometric="rgb", byteorder=">", compression="zlib"), 3),
        (tiff(COLOUR, photometric="rgb", extrasamples=["unassalpha"]), 3),
        (tiff(COLOUR[..., :3].transpose(2, 0, 1), photometric="rgb", planarconfig="separate"), 3),
        (lambda path: path.write_bytes(cv2.imencode(".tiff", COLOUR[..., 2::-1])[1]), 3),
        (netpbm("P6", COLOUR[..., :3], 65535), 3),
    ],
)
def test_sixteen_bits_are_kept(write, channels, path):
    write(path)
    expected = torch.from_numpy(COLOUR[..., :channels].astype(np.float32)).movedim(-1, 0).expand(3, -1, -1)
    assert torch.equal((65535 * td.io.read_image(path, grey=False)).round(), expected)


def test_a_bitmap_of_sixteen_bits_a_pixel(path):
    header = struct.pack("<2sI4xIIiiHHI20x", b"BM", 70, 66, 40, 2, 1, 1, 16, 3)
    path.write_bytes(header + struct.pack("<3I2H", 0xF800, 0x7E0, 0x1F, 0xF800, 0x7E0))
    assert td.io.read_image(path, grey=False)[:, 0].tolist() == [[1, 0], [0, 1], [0, 0]]


def test_colour_gives_the_features_of_the_colour_tensor(path):
    rgb = skimage.data.astronaut()[:80, 150:250]
    Image.fromarray(rgb).save(path, "PNG")
    torch.testing.assert_close(td.SIFT(30)(td.io.read_image(path)), td.SIFT(30)(torch.from_numpy(rgb).movedim(-1, 0)))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    "kind", ["JPEG", "PNG", "WEBP", "TIFF", "TIFF-lzw", "TIFF-float64", pytest.param("AVIF", marks=needs_avif), "HEIC"]
)
def test_exif_turns_the_image(kind, orientation, path):
    stored = Image.fromarray(GREY)
    stored.getexif()[274] = orientation
    options = {"compression": "tiff_lzw"} if kind == "TIFF-lzw" else {"quality": 100, "lossless": True}
    if kind == "TIFF-float64":
        tifffile.imwrite(path, GREY / 255, extratags=[(274, "H", 1, orientation)])
    elif kind == "HEIC":
        heic(GREY, exif=stored.getexif().tobytes())(path)
    else:
        stored.save(path, kind[:4], exif=stored.getexif().tobytes(), **({} if kind == "TIFF" else options))
    for upright, expected in ((True, ImageOps.exif_transpose(stored)), (False, stored)):
        np.testing.assert_allclose(255 * td.io.read_image(path, upright=upright)[0], np.array(expected), atol=2.1)


@pytest.mark.parametrize("kind", [*LOSSLESS, *LOSSY])
@pytest.mark.parametrize("share", [0.002, 0.5, 0.9])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_truncated_file_is_refused(kind, share, path):
    (LOSSLESS | LOSSY)[kind](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    # So short a file may have lost its mark, and a bare JPEG XL stream does not state its length.
    errors = (
        (td.io.DamagedImageError, td.io.UnknownFormatError) if path.stat().st_size < 130 else td.io.TruncatedImageError
    )
    with pytest.raises(
        td.io.DamagedImageError if kind == "jxl" else errors, match=r"Zürich.JPG: .*(truncated|none of)"
    ):
        td.io.read_image(path)


def test_a_raw_file_s_preview_is_not_taken_for_the_image(path):
    tifffile.imwrite(path, GREY, subfiletype=1)
    with pytest.raises(ValueError, match="got a preview"):
        td.io.read_image(path)


@pytest.mark.parametrize(
    ("content", "error", "cause"),
    [
        (b"", td.io.UnknownFormatError, "the file is empty"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", td.io.UnknownFormatError, "none of"),
        (
            struct.pack("<2sI4xIIiiHHI90x", b"BM", 70, 54, 40, 2, 1, 1, 24, 9),
            td.io.UnsupportedImageError,
            "kind of BMP",
        ),
        (b"\xff\x0a\xfe\xff\xff\xff\xff\xff", td.io.ImageTooLargeError, "above the limit"),
        (b"some notes", td.io.UnknownFormatError, "none of JPEG, PNG"),
        (b"P5 12000 12000 255 ", td.io.ImageTooLargeError, "12000×12000 pixels are above the limit of 134,217,728"),
        (b"P5 90000 90000 255 ", td.io.ImageTooLargeError, "above the limit of 134,217,728"),
    ],
)
def test_the_cause_is_named(content, error, cause, path):
    path.write_bytes(content)
    with pytest.raises(error, match=cause):
        td.io.read_image(path)


@pytest.mark.filterwarnings("error")
def test_a_jpeg_has_our_limit_and_leaves_pillow_s_as_it_was(path):
    Image.new("L", (10_000, 9_000), 51).save(path, "JPEG")
    before = Image.MAX_IMAGE_PIXELS
    image = td.io.read_image(path)
    assert image.shape == (1, 9_000, 10_000) and image.numel() > before == Image.MAX_IMAGE_PIXELS


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("kind", ["avif", "jpeg2k", "jpegxl", "tiff", "heic"])
def test_ten_and_twelve_bits_fill_the_range(kind, bits, path, monkeypatch):
    values = (GREY / 255 * (2**bits - 1)).round().astype(np.uint16)
    if kind == "heic":
        monkeypatch.setattr(pillow_heif.options, "SAVE_HDR_TO_12_BIT", bits == 12)
        heic(values, bits)(path)
    elif kind == "tiff":
        rows = np.packbits(
            np.unpackbits(values.astype(">u2")[..., None].view("u1"), -1)[..., -bits:].reshape(len(GREY), -1), 1
        )
        tifffile.imwrite(path, rows)
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages.first.tags["BitsPerSample"].overwrite(bits)
            file.pages.first.tags["ImageWidth"].overwrite(GREY.shape[1])
    else:
        encoded(kind, np.dstack([values] * 3), bitspersample=bits)(path)
    np.testing.assert_allclose((2**bits - 1) * td.io.read_image(path)[0], values, atol=0.01)


@pytest.mark.parametrize(("dtype", "white"), [("i1", 255), ("i2", 65535), (">i4", 65535), ("u4", 65535), ("f2", 1)])
def test_one_rule_scales_every_type_and_keeps_the_sign(dtype, white, path):
    values = (GREY // 2).astype(dtype) - (0 if dtype == "u4" else 64)
    tifffile.imwrite(path, values)
    np.testing.assert_allclose(td.io.read_image(path)[0], values / white, rtol=1e-6)


INK = np.dstack([GREY * 0] * 3 + [255 - GREY])


@pytest.mark.parametrize(
    "write",
    [
        *[
            lambda path, kind=kind: Image.fromarray(INK).save(path, kind, lossless=True)
            for kind in ("PNG", "WEBP", "TGA", "TIFF")
        ],
        lambda path: palette_ink(path),
        deep_png(INK[..., 2:].astype(np.uint16) * 257),
        tiff(INK, photometric="rgb", extrasamples=["assocalpha"]),
        tiff(INK[..., 2:] / 255, photometric="minisblack", extrasamples=["assocalpha"]),
        encoded("avif", INK),
        encoded("jpegxl", INK, lossless=True),
        encoded("jpeg2k", INK),
    ],
)
def test_ink_on_a_transparent_ground(write, path):
    write(path)
    np.testing.assert_allclose(td.io.read_image(path, background=0.5)[0], GREY / 510, atol=1e-6)
    assert not td.io.read_image(path).any()


def palette_ink(path):
    image = Image.fromarray(GREY)
    image.putpalette([0] * 768)
    image.save(path, "PNG", transparency=bytes(range(255, -1, -1)))


@pytest.mark.parametrize(
    ("kind", "package", "message"),
    [
        ("heic", "pi_heif pillow_heif", "HEIC .*pip install --upgrade pillow-heif"),
        ("jxl", "imagecodecs", "JPEG XL .*imagecodecs"),
    ],
)
def test_a_missing_decoder_is_named(kind, package, message, path, monkeypatch):
    (LOSSLESS | LOSSY)[kind](path)
    for name in package.split():
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(td.io.MissingDecoderError, match=message):
        td.io.read_image(path)

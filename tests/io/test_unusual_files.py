"""Animated, multi-page and cropped files, rare kinds of common formats, and formats that are not read."""

import struct
import sys
import zlib

import numpy as np
import pytest
import tifffile
from packaging.requirements import Requirement
from PIL import Image, PngImagePlugin

import torchdesc as td
from tests.common import ROOT, picture, python
from tests.features import PILLOW_HAS_AVIF, needs_avif

imagecodecs = pytest.importorskip("imagecodecs")
pillow_heif = pytest.importorskip("pillow_heif")

GREY = picture("camera")[100:228, 200:360]
RGB = np.dstack([GREY] * 3)
FRAMES = np.stack([np.roll(RGB, 20 * step, 0) for step in range(4)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image"


def assert_shows(path, expected=GREY, **options):
    image = 255 * td.io.read_image(path, **options)[0].numpy()
    assert image.shape == expected.shape and abs(image - expected).mean() < 2


def with_pillow(kind, frames=4, **options):
    def write(path):
        first, *others = map(Image.fromarray, FRAMES[:frames])
        first.save(path, kind, save_all=True, append_images=others, **options)

    return write


def heic_sequence(path):
    file = pillow_heif.HeifFile()
    for frame in FRAMES:
        file.add_from_pillow(Image.fromarray(frame))
    file.save(path, quality=95)


def avif_of_only_tracks(path):
    with_pillow("AVIF", quality=95)(path)
    data = path.read_bytes()
    path.write_bytes(data[:8] + data[8:64].replace(b"avif", b"avis").replace(b"meta", b"free") + data[64:])


SEVERAL_FRAMES = {
    **{kind: with_pillow(kind, quality=95) for kind in ("GIF", "PNG", "WEBP")},
    # Some releases of Pillow write a damaged file if it has more than two frames.
    "MPO": with_pillow("MPO", frames=2, quality=95),
    "TIFF": with_pillow("TIFF"),
    "HEIC": heic_sequence,
    "AVIF of ten bits": lambda path: path.write_bytes(
        imagecodecs.avif_encode(4 * FRAMES.astype("u2"), bitspersample=10)
    ),
    "PNG of sixteen bits": lambda path: path.write_bytes(imagecodecs.apng_encode(257 * FRAMES.astype("u2"))),
    "JPEG XL": lambda path: path.write_bytes(imagecodecs.jpegxl_encode(FRAMES)),
    "grey JPEG XL": lambda path: path.write_bytes(imagecodecs.jpegxl_encode(FRAMES[..., :1].copy())),
}
if PILLOW_HAS_AVIF:
    SEVERAL_FRAMES |= {"AVIF": with_pillow("AVIF", quality=95), "AVIF of only tracks": avif_of_only_tracks}


def test_no_file_of_several_frames_kills_the_process_and_each_gives_its_first(tmp_path):
    for name, write in SEVERAL_FRAMES.items():
        write(tmp_path / name)
    python("-c", "import sys, torchdesc; list(map(torchdesc.io.read_image, sys.argv[1:]))", *tmp_path.iterdir())
    for name in SEVERAL_FRAMES:
        assert_shows(tmp_path / name)


def cropped_avif(path, width, height, right, down):
    """A colour profile keeps the room for the ``clap`` box, which is then marked as essential."""
    Image.fromarray(RGB).save(path, "AVIF", quality=95, icc_profile=bytes(28))
    file = bytearray(path.read_bytes())
    box, at, index = file.index(b"colrprof") - 4, file.index(b"ipco") + 4, 1
    file[box + 4 : box + 40] = b"clap" + struct.pack(">4IiIiI", width, 1, height, 1, right, 1, down, 1)
    while at < box:
        at, index = at + int.from_bytes(file[at : at + 4], "big"), index + 1
    file[file.index(index, file.index(b"ipma") + 15)] |= 128
    path.write_bytes(file)


@pytest.mark.parametrize(("right", "down"), [(0, 0), (-20, 10)])
@needs_avif
def test_an_avif_is_cropped_as_its_container_says(right, down, path):
    cropped_avif(path, 80, 64, right, down)
    assert_shows(path, GREY[32 + down : 96 + down, 40 + right : 120 + right])


@pytest.mark.parametrize("absent", ["pi_heif", "pillow_heif"])
def test_either_package_reads_a_heic_whose_odd_size_is_a_crop(absent, path, monkeypatch):
    pillow_heif.from_pillow(Image.fromarray(RGB[:51, :33])).save(path, quality=95)
    assert b"clap" in path.read_bytes()
    pytest.importorskip("pi_heif" if absent == "pillow_heif" else "pillow_heif")
    monkeypatch.setitem(sys.modules, absent, None)
    assert_shows(path, GREY[:51, :33])


@pytest.mark.parametrize(
    ("version", "system", "machine", "expected"),
    [
        ("3.11", "linux", "x86_64", ["pi-heif"]),
        ("3.14", "darwin", "arm64", ["pi-heif"]),
        ("3.13", "win32", "AMD64", ["pi-heif"]),
        ("3.15", "linux", "aarch64", ["pillow-heif"]),
        ("3.13", "win32", "ARM64", ["pillow-heif"]),
        ("3.12", "linux", "ppc64le", []),
    ],
)
def test_a_heic_decoder_is_required_only_where_it_has_a_wheel(version, system, machine, expected):
    tomllib = pytest.importorskip("tomllib" if sys.version_info >= (3, 11) else "tomli")
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    platform = {"python_version": version, "sys_platform": system, "platform_machine": machine}
    assert [need.name for need in needs if "heif" in need.name and need.marker.evaluate(platform)] == expected


def test_a_jpeg_2000_whose_image_starts_off_its_canvas_origin(path):
    Image.fromarray(GREY).save(path, "JPEG2000", offset=(7, 5), tile_size=(256, 256))
    assert_shows(path)


@pytest.mark.parametrize(("across", "down"), [(1, 1), (2, 1), (2, 2), (4, 2)])
def test_an_uncompressed_tiff_whose_pixels_share_their_colour(across, down, path):
    luma = GREY.reshape(128 // down, down, 160 // across, across).swapaxes(1, 2).reshape(-1, down * across)
    blocks = np.hstack([luma, np.full((len(luma), 2), (128, 140), np.uint8)])
    tifffile.imwrite(path, 0 * RGB, photometric="ycbcr", subsampling=(1, 1), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        start = file.pages.first.dataoffsets[0]
        file.pages.first.tags["YCbCrSubSampling"].overwrite((across, down))
        file.pages.first.tags["StripByteCounts"].overwrite(blocks.size)
    path.write_bytes(path.read_bytes()[:start] + blocks.tobytes())
    assert_shows(path)
    assert_shows(path, (GREY + 1.402 * 12).clip(0, 255), grey=False)


@pytest.mark.parametrize("below", [0, 1])
def test_a_tiff_with_its_thumbnail_first(below, path):
    with tifffile.TiffWriter(path) as file:
        file.write(GREY[::4, ::4], subfiletype=1, subifds=below or None)
        file.write(GREY)
    assert_shows(path)


@pytest.mark.parametrize("pixels", [GREY, RGB], ids=["grey", "colour"])
def test_a_jpeg_of_twelve_bits(pixels, path):
    exif = Image.Exif()
    exif[274] = 3
    segment = b"\xff\xe1" + (len(exif.tobytes()) + 2).to_bytes(2, "big") + exif.tobytes()
    data = imagecodecs.jpeg8_encode(pixels.astype(np.uint16) * 16, level=95)
    path.write_bytes(data[:2] + segment + data[2:])
    assert_shows(path, GREY[::-1, ::-1])
    path.write_bytes(data[:-900])
    with pytest.raises(td.io.TruncatedImageError):
        td.io.read_image(path)


@pytest.mark.parametrize("height", [2, -2])
@pytest.mark.parametrize("masks", [(0xFF00, 0xFF000000, 0xFF, 0xFF0000), (0x3FF00000, 0xFFC00, 0x3FF, 0xC0000000)])
def test_a_bitmap_with_unusual_masks(masks, height, path):
    red, green, blue, alpha = masks
    header = struct.pack("<2sI4xIIiiHHI20x4I", b"BM", 86, 70, 56, 2, height, 1, 32, 3, *masks)
    path.write_bytes(header + struct.pack("<4I", red | alpha, green | alpha, blue | alpha, 0))
    rows = [[[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0.5, 0.5, 0.5]]]
    assert td.io.read_image(path, grey=False, background=0.5).movedim(0, -1).tolist() == rows[:: -height // 2]


def raw_below_its_preview(path):
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[::4, ::4], subfiletype=1, subifds=1)
        file.write(GREY, photometric="cfa")


def starting_with(start):
    return lambda path: path.write_bytes(start + GREY.tobytes())


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (starting_with(bytes(128) + b"DICM"), "DICOM"),
        (starting_with(b"II*\0\0\0\1\0".ljust(128, b"\0") + b"DICM"), "DICOM"),
        (starting_with(b"\x76\x2f\x31\x01\2\0\0\0"), "OpenEXR"),
        (starting_with(b"#?RADIANCE\n"), "Radiance"),
        (starting_with(b"II*\0\x10\0\0\0CR\2\0"), "raw"),
        (starting_with(b"\0\0\0\x18ftypcrx \0\0\0\1crx isom"), "raw"),
        (starting_with(b"FUJIFILMCCD-RAW 0201"), "raw"),
        (lambda path: tifffile.imwrite(path, RGB, extratags=[(50706, "B", 4, (1, 4, 0, 0))]), "raw"),
        (raw_below_its_preview, "raw"),
    ],
)
def test_a_format_that_is_not_read_is_named(write, name, path):
    write(path)
    with pytest.raises(td.io.UnsupportedImageError, match=f"it is .*{name}.*, which is not read") as raised:
        td.io.read_image(path)
    assert isinstance(raised.value, td.io.UnknownFormatError)


@pytest.mark.parametrize(("order", "scale"), [("<", "-1.0"), (">", "1"), ("<", "-3.9e-03")])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_float_map(order, scale, channels, newline, path):
    pixels = np.random.default_rng(0).normal(size=(5, 7, channels)).astype(order + "f4")
    header = newline.join(["PF" if channels == 3 else "Pf", "7 5", scale, ""]).encode()
    path.write_bytes(header + pixels[::-1].tobytes())
    assert np.array_equal(td.io.read_image(path, grey=False).movedim(0, -1), np.broadcast_to(pixels, (5, 7, 3)))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(td.io.TruncatedImageError):
        td.io.read_image(path)


@pytest.mark.parametrize("bits", [24, 32])
def test_a_deep_tiff_with_white_as_zero(bits, path):
    stored = (2**bits - 1 - 257 * GREY.astype(np.int64)).astype("<u4")
    packed = stored.view(np.uint8).reshape(*GREY.shape, 4)[..., : bits // 8].reshape(len(GREY), -1)
    tifffile.imwrite(path, packed, photometric="miniswhite", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(GREY.shape[1])
        file.pages.first.tags["BitsPerSample"].overwrite(bits)
    assert_shows(path)


def test_a_set_bit_of_an_xbm_is_ink(path):
    path.write_text("#define a_width 8\n#define a_height 1\nstatic char a_bits[] = {\n0x0f};\n")
    assert td.io.read_image(path).flatten().tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize("exif_before", [None, b"IDAT", b"IEND"])
def test_a_deep_png_is_decoded_once_and_turned_wherever_its_exif_stands(exif_before, path, monkeypatch):
    data, exif = bytes(imagecodecs.png_encode(257 * GREY.astype("u2"))), Image.Exif()
    exif[274] = 3
    content, at = b"eXIf" + exif.tobytes()[6:], data.index(exif_before or b"IEND") - 4
    chunk = struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
    path.write_bytes(data[:at] + chunk * bool(exif_before) + data[at:])
    monkeypatch.setattr(PngImagePlugin.PngImageFile, "load", lambda _: pytest.fail("Pillow decodes it too"))
    assert_shows(path, GREY[::-1, ::-1] if exif_before else GREY)


def test_a_set_bit_of_a_psd_is_black(tmp_path):
    header = b"8BPS" + struct.pack(">H6xHIIHH", 1, 1, 8, 16, 1, 0) + bytes(14)
    (tmp_path / "a.psd").write_bytes(header + b"\xff\x00" * 8)
    assert td.io.read_image(tmp_path / "a.psd")[0, 0].tolist() == [0] * 8 + [1] * 8

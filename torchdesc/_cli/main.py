"""Arguments and exit statuses."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchdesc._cli import compile, doctor, extract, match, match_all
from torchdesc._cli.extractor import DESCRIPTORS, WHOLE_IMAGE
from torchdesc._cli.options import UsageError
from torchdesc._dispatch.compile_notice import NOTICE
from torchdesc._primitives.patterns.codes import MAPPINGS
from torchdesc._types import checks
from torchdesc._version import __version__

_INTERRUPTED = 130
# With fewer than its own default, COLMAP may find no pair of images to start from.
_KEYPOINTS = {"npz": 2048, "colmap": 8192}


def _whole(low: int, high: int = sys.maxsize) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            accepted = f"of at least {low}" if high == sys.maxsize else f"from {low} to {high}"
            raise argparse.ArgumentTypeError(f"must be an integer {accepted}, got {text!r}")
        return int(text)

    return parse


def _grey(text: str) -> float:
    with contextlib.suppress(ValueError):
        return checks.number("", float(text), high=1)
    raise argparse.ArgumentTypeError(f"must be a grey from 0 to 1, got {text!r}")


def _grid(text: str) -> list[int]:
    sides = text.lower().split("x")
    if len(sides) > 2:
        raise argparse.ArgumentTypeError(f"must be N or ROWSxCOLUMNS, got {text!r}")
    return [_whole(1)(sides[0]), _whole(1)(sides[-1])]


def _one_or_several(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """One value stays a number, as the records of existing outputs have it."""

    def values(text: str) -> Any:
        return [parse(part.strip()) for part in text.split(",")] if "," in text else parse(text)

    values.__name__ = "number"  # argparse names it in its error.
    return values


def _add_extractor_options(command: argparse.ArgumentParser, descriptors: list[str]) -> None:
    add, count = command.add_argument, _whole(1, checks.MAX_KEYPOINTS)
    add("--descriptor", choices=descriptors, default="sift", help="default: %(default)s")
    add("--affine", action="store_true", help="adapt each keypoint's shape, for steep views")
    add("--spread", action="store_true", help="spread the keypoints evenly over the image")
    add("--upright", action="store_true", help="give every keypoint the angle zero, for images that are not turned")
    add("--camera-mask", type=Path, metavar="FILE", help="one mask for all images; zero means ignore")
    add("--mask-transparent", action="store_true", help="keep keypoints off transparent pixels and their rim")
    add("--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps, ...")
    add("--max-keypoints", type=count, metavar="K", help=f"for each image (default: {_KEYPOINTS['npz']})")
    add("--max-size", type=_whole(1), metavar="PIXELS", help="first shrink images with a longer side to this")
    add("--background", type=_grey, default=1.0, metavar="GREY", help="under transparent images (default: 1, white)")


def _add_matcher_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--guided", action="store_true", help="use the frames' geometry, which finds more matches")
    add("--ratio", type=float, help="of the nearest distance to the second nearest (default: 0.8, or 0.9 if guided)")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchdesc", description="Extract and match SIFT, LIOP and LBP features.")
    parser.add_argument("--version", action="version", version=f"torchdesc {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    about = "write a feature file for each image; a second run does only what is missing or outdated"
    command = commands.add_parser("extract", help=about, description=about)
    command.set_defaults(run=extract.run)
    add = command.add_argument
    add("paths", nargs="+", type=Path, metavar="PATH", help="images, and folders to search")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="folder for the feature files")
    _add_extractor_options(command, [*DESCRIPTORS, WHOLE_IMAGE])
    add(
        "--masks",
        type=Path,
        metavar="FOLDER",
        help="a/b.jpg has the mask FOLDER/a/b.jpg.png or b.png; zero means ignore",
    )
    # These have always been short for --masks, and would be ambiguous beside --mask-transparent.
    add("--mask", "--mas", dest="masks", type=Path, help=argparse.SUPPRESS)
    add("--hidden", action="store_true", help="search hidden folders and thumbnail stores too")
    add("--format", choices=_KEYPOINTS, default="npz", help=f"colmap takes {_KEYPOINTS['colmap']} keypoints by default")
    add("--batch-size", type=_whole(1), default=8, metavar="N", help="images held at once (default: %(default)s)")
    add("--workers", type=_whole(0, 256), metavar="N", help="decoding processes (default: half the cores, up to 4)")
    add("-q", "--quiet", action="store_true", help="print only errors")
    add = command.add_argument_group(f"with --descriptor {WHOLE_IMAGE}, which gives one for each image").add_argument
    add(
        "--points",
        type=_one_or_several(_whole(2)),
        metavar="P",
        help="samples on the circle, or 8,16 for two scales (default: 8)",
    )
    add("--radius", type=_one_or_several(float), metavar="R", help="of the circle, or 1,2 for two scales (default: 1)")
    add("--mapping", choices=MAPPINGS, help="default: u2")
    add("--grid", type=_grid, metavar="ROWSxCOLUMNS", help="cells, each with a histogram (default: 1)")

    about = "match two images or feature files"
    command = commands.add_parser("match", help=about, description=about)
    command.set_defaults(run=match.run)
    add = command.add_argument
    add("first", type=Path, metavar="A", help="an image, or a .npz file that extract wrote")
    add("second", type=Path, metavar="B", help="another")
    _add_extractor_options(command, list(DESCRIPTORS))
    _add_matcher_options(command)
    add("--plot", type=Path, metavar="FILE", help="draw the matches into this .png, .jpg, .pdf or .svg file")

    about = "match the pairs of a folder of features, for colmap matches_importer --match_type raw"
    command = commands.add_parser("match-all", help=about, description=about)
    command.set_defaults(run=match_all.run)
    add = command.add_argument
    add("features", type=Path, metavar="FEATURES", help="a folder that extract wrote")
    add("-o", "--output", required=True, type=Path, metavar="FILE", help="the list of matches")
    add("--pairs", default="all", help="all (the default), sequential:N, similar:N, or a file with two names on a line")
    _add_matcher_options(command)
    add("--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps, ...")
    add("-q", "--quiet", action="store_true", help="print only errors")

    about = "report the versions, and check and time the pipelines and each kernel on a device"
    command = commands.add_parser("doctor", help=about, description=about)
    command.set_defaults(run=doctor.run)
    command.add_argument("--device", help="cpu, cuda, cuda:1, mps, ... (default: cuda if present)")

    about = "compile the kernels into their cache, as when building a container image"
    command = commands.add_parser("compile", help=about, description=about)
    command.set_defaults(run=compile.run)
    command.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, ...")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if "max_keypoints" in arguments:
        arguments.max_keypoints = arguments.max_keypoints or _KEYPOINTS[getattr(arguments, "format", "npz")]
    if getattr(arguments, "quiet", False):
        NOTICE.is_due = False
    try:
        return arguments.run(arguments)
    except (OSError, ValueError) as error:
        print(f"torchdesc: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("torchdesc: interrupted", file=sys.stderr)
        return _INTERRUPTED

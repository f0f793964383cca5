"""Arguments and exit statuses."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from torchdesc._base import checks
from torchdesc._base.version import __version__
from torchdesc._cli import doctor, extract, match
from torchdesc._cli.extractor import DESCRIPTORS
from torchdesc._cli.options import UsageError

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


def _add_extractor_options(command: argparse.ArgumentParser) -> None:
    add, count = command.add_argument, _whole(1, checks.MAX_KEYPOINTS)
    add("--descriptor", choices=DESCRIPTORS, default="sift", help="default: %(default)s")
    add("--affine", action="store_true", help="adapt each keypoint's shape, for steep views")
    add("--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps, ...")
    add("--max-keypoints", type=count, metavar="K", help=f"for each image (default: {_KEYPOINTS['npz']})")
    add("--max-size", type=_whole(1), metavar="PIXELS", help="first shrink images with a longer side to this")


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
    _add_extractor_options(command)
    add("--format", choices=_KEYPOINTS, default="npz", help=f"colmap takes {_KEYPOINTS['colmap']} keypoints by default")
    add("--batch-size", type=_whole(1), default=8, metavar="N", help="images held at once (default: %(default)s)")
    add("--workers", type=_whole(0, 256), metavar="N", help="decoding processes (default: half the cores, up to 4)")
    add("-q", "--quiet", action="store_true", help="print only errors")

    about = "match two images"
    command = commands.add_parser("match", help=about, description=about)
    command.set_defaults(run=match.run)
    add = command.add_argument
    add("first", type=Path, metavar="A", help="an image")
    add("second", type=Path, metavar="B", help="another")
    _add_extractor_options(command)
    add("--ratio", type=float, default=0.8, help="of the nearest distance to the second nearest (default: %(default)s)")
    add("--plot", type=Path, metavar="FILE", help="draw the matches into this .png, .jpg, .pdf or .svg file")

    about = "print the versions, and hold each kernel to its definition on a device"
    command = commands.add_parser("doctor", help=about, description=about)
    command.set_defaults(run=doctor.run)
    command.add_argument("--device", help="cpu, cuda, cuda:1, mps, ... (default: cuda if present)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if "max_keypoints" in arguments:
        arguments.max_keypoints = arguments.max_keypoints or _KEYPOINTS[getattr(arguments, "format", "npz")]
    try:
        return arguments.run(arguments)
    except (OSError, ValueError) as error:
        print(f"torchdesc: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("torchdesc: interrupted", file=sys.stderr)
        return _INTERRUPTED

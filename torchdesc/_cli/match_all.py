"""``torchdesc match-all``.

The pairs are divided into parts. Each finished part is a file beside the output, named after a digest of all that it
depends on, so that a later run or another rank finds it. Whoever finds all parts done joins them.
"""

import argparse
import contextlib
import hashlib
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import torch

from torchdesc._base.results import Features
from torchdesc._base.version import __version__
from torchdesc._cli.feature_folder import Image, checked, list_images, reader
from torchdesc._cli.match import check_ratio, chosen_matcher
from torchdesc._cli.options import UsageError, present_device, progress_bar
from torchdesc._cli.pairs import Pair, choose_pairs, parse_choice
from torchdesc._cli.ranks import announce_share, finishing_together, rank_and_count
from torchdesc.io._atomic import atomic_file

# A part has `_PART_PAIRS` pairs, or more where that would make more than about `_MOST_PARTS` files.
_PART_PAIRS, _MOST_PARTS = 16, 8192
_BATCH_PAIRS = 8


def _readable(images: list[Image], options: argparse.Namespace, is_first_rank: bool) -> list[Image]:
    """Names the damaged files, and leaves them out."""
    found: list[Image] = []
    kinds: dict[str, tuple[str, Image]] = {}
    with progress_bar(len(images), "checking", "file", options.quiet or not is_first_rank) as progress:
        for image in images:
            try:
                found.append(checked(image, kinds))
            except UsageError:
                raise
            except (OSError, ValueError) as error:
                if is_first_rank:
                    progress.write(f"torchdesc: {image.name} is left out: {error}", file=sys.stderr)
            progress.update()
    return found


def _groups(values: Iterable[Pair], size: int) -> Iterator[list[Pair]]:
    remaining = iter(values)
    while group := list(itertools.islice(remaining, size)):
        yield group


def _matched(
    pairs: list[Pair], images: list[Image], read: Callable[[Image], Features], options: argparse.Namespace
) -> Iterator[bytes]:
    """Each pair's text. One image meets a batch of others. A pair without a match has no text."""
    matcher = chosen_matcher(options)
    for first, own in itertools.groupby(pairs, key=lambda pair: pair[0]):
        query = read(images[first]).to(options.device)  # type: ignore[attr-defined]
        for batch in _groups(own, _BATCH_PAIRS):
            others = [images[second] for _, second in batch]
            gallery = Features.stack([read(image) for image in others]).to(options.device)  # type: ignore[attr-defined]
            with torch.inference_mode():
                partners = matcher(query, gallery).indices.cpu()
            for other, indices in zip(others, partners.tolist()):
                lines = "".join(f"{ours} {theirs}\n" for ours, theirs in enumerate(indices) if theirs >= 0)
                yield os.fsencode(f"{images[first].name} {other.name}\n{lines}\n") if lines else b""


def _part_name(pairs: list[Pair], images: list[Image], options: argparse.Namespace) -> str:
    sides = [(images[index].name, images[index].stamp) for pair in pairs for index in pair]
    return hashlib.sha256(ascii((__version__, options.guided, options.ratio, sides)).encode()).hexdigest()[:32]


def _folder_of_parts(options: argparse.Namespace, images: list[Image]) -> Path:
    output = options.output
    inputs = {os.path.realpath(path) for path in (options.pairs, *[image.path for image in images])}
    if output.is_dir() or os.path.realpath(output) in inputs:
        raise UsageError(f"--output must be a file that is none of the inputs, got {output}")
    folder = output.with_name(f".{output.name}.parts")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"--output must lie in a folder that can be written, got {output}: {error.strerror}") from None
    return folder


def _join(parts: list[Path], folder: Path, output: Path) -> bool:
    """Whether this rank wrote the output. A part is missing while another rank works on it, or has joined them all."""
    if not all(part.exists() for part in parts):
        return False
    with contextlib.suppress(FileNotFoundError):
        with atomic_file(output) as file:
            file.writelines(part.read_bytes() for part in parts)
        shutil.rmtree(folder, ignore_errors=True)
        return True
    return False


def run(options: argparse.Namespace) -> int:
    check_ratio(options)
    options.device = present_device(options.device)
    rank, ranks = rank_and_count()
    listed = list_images(options.features)
    choice = parse_choice(options.pairs, dict.fromkeys(image.name for image in listed))
    images = _readable(listed, options, is_first_rank=rank == 0)
    if len(images) < 2:
        raise ValueError(f"FEATURES must hold at least two files that can be read, got {len(images)}")
    folder = _folder_of_parts(options, listed)
    read = reader()
    pairs, total = choose_pairs(choice, images, read)
    size = max(_PART_PAIRS, total // _MOST_PARTS)
    share = sum(min(size, total - start) for start in range(rank * size, total, ranks * size))
    label = announce_share(rank, ranks, f"{share} of {total} pairs")

    parts: list[Path] = []
    reused = 0
    with finishing_together(rank, ranks):
        with progress_bar(share, label, "pair", options.quiet) as progress:
            for index, group in enumerate(_groups(pairs, size)):
                parts.append(folder / _part_name(group, images, options))
                if index % ranks != rank:
                    continue
                if parts[-1].exists():
                    reused += len(group)
                    progress.update(len(group))
                    continue
                with atomic_file(parts[-1]) as file:
                    for text in _matched(group, images, read, options):
                        file.write(text)
                        progress.update()
        is_written = _join(parts, folder, options.output)
    if not options.quiet:
        outcome = f"wrote {options.output}" if is_written else "the last rank to finish writes the output"
        print(f"{label}{share - reused} pairs matched, {reused} done before; {outcome}")
    return 1 if len(images) < len(listed) else 0

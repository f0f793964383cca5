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
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

import torch

from torchdesc._cli.colmap_gaps import doubtful_images
from torchdesc._cli.feature_folder import Image, checked, list_images, reader
from torchdesc._cli.match import check_ratio, chosen_matcher
from torchdesc._cli.options import UsageError, present_device, progress_bar
from torchdesc._cli.pairs import Pair, choose_pairs, parse_choice
from torchdesc._cli.ranks import announce_share, finishing_together, rank_and_count
from torchdesc._types.results import Features
from torchdesc._version import __version__
from torchdesc.io._atomic import NO_LOCKS, atomic_file, holding, is_stream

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
    sides = [(images[index].name, images[index].digest) for pair in pairs for index in pair]
    return hashlib.sha256(ascii((__version__, options.guided, options.ratio, sides)).encode()).hexdigest()[:32]


@contextlib.contextmanager
def _folder_of_parts(options: argparse.Namespace, images: list[Image], rank: int, ranks: int) -> Iterator[Path]:
    """Held against other runs. They would remove the parts that this one needs."""
    output = options.output
    inputs = {os.path.realpath(path) for path in (options.pairs, *[image.path for image in images])}
    if output.is_dir() or os.path.realpath(output) in inputs or (is_stream(output) and ranks > 1):
        raise UsageError(f"--output must be a file that is none of the inputs, and no pipe for ranks, got {output}")
    with contextlib.ExitStack() as held:
        if is_stream(output):
            yield Path(held.enter_context(tempfile.TemporaryDirectory()))
            return
        real = Path(os.path.realpath(output))
        folder = real.with_name(f".{real.name}.parts")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"--output must lie in a folder that can be written, got {output}: {error.strerror}"
            ) from None
        held.callback(_remove_if_empty, folder)
        try:
            held.enter_context(holding(folder / f"{rank}-of-{ranks}.lock"))
            for lock in set(folder.glob("*.lock")) - set(folder.glob(f"*-of-{ranks}.lock")):
                held.enter_context(holding(lock))
        except TimeoutError:
            raise UsageError(f"--output must be a file that no other run is writing, got {output}") from None
        except NO_LOCKS:
            pass
        yield folder


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _in_order(parts: list[Path], last: Collection[bytes]) -> Iterator[bytes]:
    """The parts' text, with the pairs that hold any of these names at the end."""
    for is_late in (False, True) if last else (False,):
        for part in parts:
            for text in part.read_bytes().split(b"\n\n")[:-1]:
                if is_late == any(name in last for name in text.split(maxsplit=2)[:2]):
                    yield text + b"\n\n"


def _join(parts: list[Path], folder: Path, images: list[Image], output: Path) -> bool:
    """Whether this rank wrote the output. A part is missing while another rank works on it, or has joined them all."""
    if not all(part.exists() for part in parts):
        return False
    doubts = doubtful_images(images)
    try:
        with atomic_file(output) as file:
            file.writelines(_in_order(parts, set(map(os.fsencode, doubts))))
    except FileNotFoundError:
        return False
    for name, doubt in doubts.items():
        print(f"torchdesc: COLMAP may lack {name}: {doubt}", file=sys.stderr)
    if doubts:
        print("torchdesc: it would stop importing there, so the pairs of those images come last", file=sys.stderr)
    shutil.rmtree(folder, ignore_errors=True)
    return True


def run(options: argparse.Namespace) -> int:
    check_ratio(options)
    options.device = present_device(options.device)
    rank, ranks = rank_and_count()
    listed = list_images(options.features)
    choice = parse_choice(options.pairs, dict.fromkeys(image.name for image in listed))
    images = _readable(listed, options, is_first_rank=rank == 0)
    if len(images) < 2:
        raise ValueError(f"FEATURES must hold at least two files that can be read, got {len(images)}")
    read = reader()
    parts: list[Path] = []
    reused = 0
    with finishing_together(rank, ranks) as waits, _folder_of_parts(options, listed, rank, ranks) as folder:
        pairs, total = choose_pairs(choice, images, read, options.quiet or rank > 0)
        size = max(_PART_PAIRS, total // _MOST_PARTS)
        share = sum(min(size, total - start) for start in range(rank * size, total, ranks * size))
        label = announce_share(rank, ranks, f"{share} of {total} pairs")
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
        is_written = _join(parts, folder, images, options.output)
    # Whoever writes the output removes the parts.
    if not is_written and (ranks == 1 or (waits and any(part.exists() for part in parts))):
        raise OSError(
            f"{options.output} was not written, because parts of it are missing from {folder}; "
            "all ranks must have the same features and options, and see that folder"
        )
    if not options.quiet:
        outcome = f"wrote {options.output}" if is_written else "the last rank to finish writes the output"
        stream = sys.stderr if is_stream(options.output) else sys.stdout
        print(f"{label}{share - reused} pairs matched, {reused} done before; {outcome}", file=stream)
    return 1 if len(images) < len(listed) else 0

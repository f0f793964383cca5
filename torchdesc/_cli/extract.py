"""``torchdesc extract``."""

import argparse
import contextlib
import errno
import itertools
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator

import torch
from tqdm import tqdm

from torchdesc._cli.extractor import Extractor, enlarge, in_stored_pixels
from torchdesc._cli.inputs import Input, Search
from torchdesc._cli.loading import Loaded, Loader, check_camera_mask, mask_path
from torchdesc._cli.options import UsageError, progress_bar
from torchdesc._cli.outputs import Outputs
from torchdesc._cli.ranks import announce_share, finishing_together, rank_and_count
from torchdesc._cli.workers import Crash, in_workers

# Large photographs make a batch shorter.
_BATCH_PIXELS = 2**24


def _batches(images: Iterable[Loaded], batch_size: int) -> Iterator[list[Loaded]]:
    """Images of one size. Padding would change the blur at the borders and the octaves, and so the result."""
    waiting: dict[tuple[int, ...], list[Loaded]] = defaultdict(list)
    for image in images:
        waiting[image.pixels.shape].append(image)
        while True:
            sizes = [held.pixels.size for batch in waiting.values() for held in batch]
            if len(sizes) < batch_size and sum(sizes) < _BATCH_PIXELS:
                break
            yield waiting.pop(max(waiting, key=lambda shape: len(waiting[shape])))
    yield from waiting.values()


class _Run:
    def __init__(self, options: argparse.Namespace, extractor: Extractor, progress: tqdm) -> None:
        self.counts: Counter[str] = Counter()
        self._options, self._extractor, self._progress = options, extractor, progress
        self._outputs = Outputs(options)

    def _count(self, outcome: str, message: str | None = None) -> None:
        self.counts[outcome] += 1
        self._progress.update()
        if message is not None:
            self._progress.write(f"torchdesc: {message}", file=sys.stderr)

    def _decode(self, images: Iterable[Input]) -> Generator[Loaded, None, None]:
        workers = self._options.workers
        workers = min(max((os.cpu_count() or 1) // 2, 1), 4) if workers is None else workers
        with contextlib.closing(in_workers(Loader(self._options), images, workers)) as results:
            for image, item in results:
                self.counts["unmasked"] += self._options.masks is not None and mask_path(image, self._options) is None
                if isinstance(item, Crash):
                    self._count("failed", f"cannot read {image.path}: its decoder crashed ({item.cause})")
                elif isinstance(item, Loaded):
                    yield item
                else:
                    self._count("current" if item is None else "failed", item)

    def _write(self, batch: list[Loaded]) -> None:
        try:
            masks = [None if item.mask is None else torch.from_numpy(item.mask) for item in batch]
            results = self._extractor([torch.from_numpy(item.pixels) for item in batch], masks)
        except (MemoryError, RuntimeError, ValueError) as error:
            if len(batch) == 1:
                advice = "" if isinstance(error, ValueError) else "; try --max-size"
                return self._count("failed", f"cannot describe {batch[0].image.path}: {error}{advice}")
            results = []
        if not results:  # Each may fit in memory alone.
            for item in batch:
                self._write([item])
        for item, features in zip(batch, results):
            try:
                features = enlarge(features, item.pixels.shape[1:], item.size)
                features = in_stored_pixels(features, item.size, item.orientation)
                self._outputs.write(item.image, item.source, features, item.size)
                self._count("written")
            except ValueError as error:
                self._count("failed", str(error))
            except OSError as error:
                message = f"cannot write {self._outputs.path(item.image)}: {error.strerror}"
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise OSError(f"{message}; make room and run the command again") from error
                self._count("failed", message)

    def extract(self, images: Iterable[Input]) -> None:
        with contextlib.closing(self._decode(images)) as loaded:
            for batch in _batches(loaded, self._options.batch_size):
                self._write(batch)


def run(options: argparse.Namespace) -> int:
    if options.format == "colmap" and options.descriptor not in ("sift", "dsp-sift"):
        raise UsageError(f"--descriptor must be sift or dsp-sift with --format colmap, got {options.descriptor}")
    extractor, (rank, ranks) = Extractor(options), rank_and_count()
    if options.masks is not None and not options.masks.is_dir():
        raise UsageError(f"--masks must be a folder, got {options.masks}")
    check_camera_mask(options)
    search = Search(options.hidden, options.masks)
    total, skipped = sum(1 for _ in search.images(options.paths)), search.report()
    if total == 0:
        places = ", ".join(map(str, options.paths))
        raise UsageError("; ".join([f"PATH must lead to images, got none under {places}", *skipped]))
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"OUT must be a folder that can be written, got {options.output}: {error.strerror}") from None

    share = len(range(rank, total, ranks))
    label = announce_share(rank, ranks, f"{share} of {total} images")
    with finishing_together(rank, ranks):
        with progress_bar(share, label, "image", options.quiet) as progress:
            work = _Run(options, extractor, progress)
            work.extract(itertools.islice(search.images(options.paths), rank, None, ranks))
        counts = work.counts
        if not options.quiet:
            summary = f"{counts['written']} written, {counts['current']} up to date, {counts['failed']} failed"
            print(label + summary, flush=True)
            unmasked = [f"{label}{counts['unmasked']} without a mask, described whole"] if counts["unmasked"] else []
            for line in unmasked + skipped * (rank == 0):
                print(line, file=sys.stderr)
    return 1 if counts["failed"] else 0

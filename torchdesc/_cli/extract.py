"""``torchdesc extract``."""

import argparse
import errno
import itertools
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torchdesc._cli.extractor import Extractor, enlarge, shrink
from torchdesc._cli.inputs import Input, find_images
from torchdesc._cli.options import UsageError
from torchdesc._cli.outputs import Outputs, Record, describe_source
from torchdesc._cli.ranks import finishing_together, rank_and_count
from torchdesc.io import read_image

# Large photographs make a batch shorter.
_BATCH_PIXELS = 2**24


class _Decoded(NamedTuple):
    image: Input
    source: Record
    size: tuple[int, ...]
    # An array goes through a pipe. A tensor would need shared memory, of which containers have little.
    pixels: np.ndarray


class _Decoder(Dataset[Any]):
    """Gives the pixels, or None if the output is current, or the reason for a failure."""

    def __init__(self, outputs: Outputs, max_size: int | None) -> None:
        self._outputs, self._max_size = outputs, max_size

    def __getitem__(self, image: Input) -> _Decoded | str | None:
        if image.error or (os.path.exists(image.path) and not os.path.isfile(image.path)):
            return image.error or f"cannot read {image.path}: it is not a regular file"
        try:
            source = describe_source(image.path)
            if self._outputs.is_current(image, source):
                return None
            # COLMAP takes the pixels as they are stored.
            pixels = read_image(image.path, upright=not self._outputs.for_colmap)
        except OSError as error:
            return f"cannot read {image.path}: {error.strerror}"
        except MemoryError:
            return f"cannot read {image.path}: out of memory"
        except ValueError as error:
            return str(error)
        return _Decoded(image, source, tuple(pixels.shape[1:]), shrink(pixels, self._max_size).numpy())


def _unchanged(item: Any) -> Any:
    return item


def _batches(images: Iterable[_Decoded], batch_size: int) -> Iterator[list[_Decoded]]:
    """Images of one size. Padding would change the blur at the borders and the octaves, and so the result."""
    waiting: dict[tuple[int, ...], list[_Decoded]] = defaultdict(list)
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

    def _decode(self, images: Iterable[Input]) -> Iterator[_Decoded]:
        workers = self._options.workers
        workers = min(max((os.cpu_count() or 1) // 2, 1), 4) if workers is None else workers
        decoder = _Decoder(self._outputs, self._options.max_size)
        for item in DataLoader(decoder, None, sampler=images, num_workers=workers, collate_fn=_unchanged):
            if isinstance(item, _Decoded):
                yield item
            else:
                self._count("current" if item is None else "failed", item)

    def _write(self, batch: list[_Decoded]) -> None:
        try:
            results = self._extractor([torch.from_numpy(item.pixels) for item in batch])
        except (MemoryError, RuntimeError, ValueError) as error:
            if len(batch) == 1:
                return self._count("failed", f"cannot describe {batch[0].image.path}: {error}; try --max-size")
            results = []
        if not results:  # Each may fit in memory alone.
            for item in batch:
                self._write([item])
        for item, features in zip(batch, results):
            try:
                features = enlarge(features, item.pixels.shape[1:], item.size)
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
        for batch in _batches(self._decode(images), self._options.batch_size):
            self._write(batch)


def run(options: argparse.Namespace) -> int:
    if options.format == "colmap" and options.descriptor not in ("sift", "dsp-sift"):
        raise UsageError(f"--descriptor must be sift or dsp-sift with --format colmap, got {options.descriptor}")
    extractor, (rank, ranks) = Extractor(options), rank_and_count()
    total = sum(1 for _ in find_images(options.paths))
    if total == 0:
        raise UsageError(f"PATH must lead to images, got none under {', '.join(map(str, options.paths))}")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"OUT must be a folder that can be written, got {options.output}: {error.strerror}") from None

    label, share = f"rank {rank} of {ranks}: " * (ranks > 1), len(range(rank, total, ranks))
    # A log gets a line now and then; a terminal, a live bar.
    pace = 0.1 if sys.stderr.isatty() else 10
    with finishing_together(rank, ranks):
        with tqdm(total=share, desc=label, unit="image", disable=options.quiet, mininterval=pace) as progress:
            work = _Run(options, extractor, progress)
            work.extract(itertools.islice(find_images(options.paths), rank, None, ranks))
        counts = work.counts
        if not options.quiet:
            print(f"{label}{counts['written']} written, {counts['current']} up to date, {counts['failed']} failed")
    return 1 if counts["failed"] else 0

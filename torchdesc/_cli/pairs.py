"""Which pairs of images ``match-all`` matches. A pair is two rising indices into the list of images."""

import itertools
import posixpath
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from torchdesc._cli.feature_folder import KEPT_IMAGES, Image
from torchdesc._cli.options import UsageError, progress_bar
from torchdesc._encoding.encoders import VLAD
from torchdesc._types.results import Features
from torchdesc.io._text_files import decode

Pair = tuple[int, int]
# Pairs come block by block, so that the features of two blocks of images stay in memory.
_BLOCK = KEPT_IMAGES // 2
# VLAD's words are fitted to a sample: the first descriptors of a few images from all over the list.
_WORDS, _FITTED_IMAGES, _FITTED_DESCRIPTORS = 32, 64, 1024
_COMPARED_AT_ONCE = 256


class Choice(NamedTuple):
    """``kind`` is ``all``, ``sequential`` or ``similar`` with so many ``partners``, or ``file`` with its ``names``."""

    kind: str
    partners: int = 0
    names: tuple[tuple[str, str], ...] = ()


def parse_choice(text: str, known: Collection[str]) -> Choice:
    kind, _, count = text.partition(":")
    if text == "all":
        return Choice(text)
    if kind in ("sequential", "similar") and count.isdecimal() and int(count) > 0:
        return Choice(kind, int(count))
    if not Path(text).is_file():
        raise UsageError(f"--pairs must be all, sequential:N, similar:N with N from 1, or a file, got {text!r}")
    # A file system may store an accent apart from its letter, and a keyboard types them joined.
    spellings = {unicodedata.normalize("NFC", name): name for name in known} | {name: name for name in known}
    names = []
    for number, line in enumerate(re.split(r"\r\n?|\n", decode(Path(text).read_bytes())), 1):
        try:
            pair = _pair_on(line, spellings)
        except ValueError as error:
            raise UsageError(
                f"--pairs must name two images of FEATURES on each line, as in {' '.join(list(known)[:2])}; "
                f"got {line[:200]!r} in line {number} of {text}, {error}"
            ) from None
        names += [pair] if pair and pair[0] != pair[1] else []
    if not names:
        raise UsageError(f"--pairs must name at least one pair of different images, got none in {text}")
    return Choice("file", names=tuple(names))


def _pair_on(line: str, spellings: dict[str, str]) -> tuple[str, str] | None:
    """None for a blank line or a comment. Further columns, such as a score, are passed over."""

    def image(word: str) -> str | None:
        name = posixpath.normpath(word.replace("\\", "/"))
        return spellings.get(name) or spellings.get(unicodedata.normalize("NFC", name))

    # Other white space than ASCII's may be part of a name.
    runs = re.findall(r"\S+", line, re.ASCII)
    words = [word for run in runs for word in ([run] if image(run) else run.split())]
    images = list(map(image, words))
    if not words or (words[0].startswith("#") and images[0] is None):
        return None
    if None in images[:2]:
        raise ValueError(f"where {words[images.index(None)][:200]!r} is none of them")
    first, *others = filter(None, images)
    if len(others) != 1:
        raise ValueError(f"which names {1 + len(others)}")
    return first, others[0]


def _all_pairs(count: int) -> Iterator[Pair]:
    blocks = [range(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK)]
    for rows, columns in itertools.combinations_with_replacement(blocks, 2):
        yield from ((first, second) for first in rows for second in columns if first < second)


def _most_similar(images: list[Image], read: Callable[[Image], Features], count: int, quiet: bool) -> Iterator[Pair]:
    """By VLAD, on the CPU, so that every rank chooses alike."""
    spread = images[:: -(-len(images) // _FITTED_IMAGES)]
    sample = torch.cat([read(image).descriptors[:_FITTED_DESCRIPTORS].float() for image in spread])
    words = min(_WORDS, len(sample[sample.any(1)].unique(dim=0)))
    if words == 0:
        return
    encoder = VLAD(words, sample.shape[1], normalize_words=True).fit(sample, progress=not quiet)
    vectors = torch.empty(len(images), words * sample.shape[1], dtype=sample.dtype)
    with progress_bar(len(images), "encoding", "image", quiet) as progress:
        for vector, image in zip(vectors, images):
            vector[:] = encoder(read(image).descriptors.float())
            progress.update()
    with progress_bar(len(images), "choosing pairs", "image", quiet) as progress:
        for start in range(0, len(images), _COMPARED_AT_ONCE):
            likeness = vectors[start : start + _COMPARED_AT_ONCE] @ vectors.T
            likeness.diagonal(start).fill_(-torch.inf)
            for first, partners in enumerate(likeness.topk(min(count, len(images) - 1)).indices.tolist(), start):
                yield from ((first, second) for second in partners)
            progress.update(len(likeness))


def choose_pairs(
    choice: Choice, images: list[Image], read: Callable[[Image], Features], quiet: bool = True
) -> tuple[Iterable[Pair], int]:
    """The pairs, each once, and their number. All pairs are never held at once."""
    if choice.kind == "all":
        return _all_pairs(len(images)), len(images) * (len(images) - 1) // 2
    pairs: Iterable[Pair]
    if choice.kind == "similar":
        pairs = _most_similar(images, read, choice.partners, quiet)
    elif choice.kind == "sequential":
        indices = range(len(images))
        pairs = ((first, second) for first in indices for second in indices[first + 1 : first + 1 + choice.partners])
    else:  # A damaged image is missing from the list.
        index = {image.name: place for place, image in enumerate(images)}
        pairs = ((index[first], index[second]) for first, second in choice.names if first in index and second in index)
    distinct = {(min(pair), max(pair)) for pair in pairs}
    return sorted(distinct, key=lambda pair: (pair[0] // _BLOCK, pair[1] // _BLOCK, pair)), len(distinct)

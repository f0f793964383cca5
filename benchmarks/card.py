"""Measured times on a real GPU, from the probes of ``torchdesc doctor``.

Our own times come first, and the slower forms beside them last, so that a run which is cut off loses the least.
"""

import contextlib
import functools
import importlib.util
import re
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TextIO

import torch
from torch import Tensor

import torchdesc as td
from benchmarks.common import Options, photographs, to_tensor
from torchdesc._cli.doctor import TIMED_EXAMPLES, versions
from torchdesc._cli.doctor_kernels import report_kernels
from torchdesc._cli.doctor_pipelines import as_cuda_graph, cost, report_line
from torchdesc._dispatch.choice import load_backend

_BATCHES = 1, 32
# So that the whole run fits into eight minutes.
_SECONDS_FOR_STARTING_PEERS = 400


class Work(NamedTuple):
    """``given`` is the input that gets a gradient, and that a replayed graph has to follow."""

    model: Callable[[Tensor], Any]
    given: Tensor


def _on_images(make: Callable[[], Any]) -> Callable[[Tensor], Work]:
    return lambda images: Work(make().to(images.device), images)


def _other_views(images: Tensor) -> Tensor:
    return images.roll((5, 9), (2, 3)) ** 0.8


def _between_views(loss: Callable[[Tensor, Tensor], Tensor], images: Tensor) -> Work:
    targets = _other_views(images)
    return Work(lambda given: loss(given, targets), images)


def _matching(matcher: Callable[..., Any], images: Tensor) -> Work:
    first, second = map(td.SIFT(), (images, _other_views(images)))
    return Work(lambda given: matcher(first._replace(descriptors=given), second).distances, first.descriptors)


def _kornia(name: str, *arguments: Any, **settings: Any) -> Any:
    return getattr(importlib.import_module("kornia.feature"), name)(*arguments, **settings)


def _kornia_matching(images: Tensor) -> Work:
    first, second = [td.SIFT()(view).descriptors for view in (images, _other_views(images))]
    return Work(lambda given: torch.cat([_kornia("match_smnn", *pair, 0.8)[0] for pair in zip(given, second)]), first)


# Hard binning has no gradient. Straight-through binning runs it alone where none is needed, and the soft form too
# where one is.
_BOTH_FORMS = {"binning": "straight_through"}
JOBS: dict[str, Callable[[Tensor], Work]] = {
    "SIFT": _on_images(td.SIFT),
    "DSPSIFT": _on_images(td.DSPSIFT),
    "DenseSIFT": _on_images(td.DenseSIFT),
    "LIOP": _on_images(functools.partial(td.LIOP, **_BOTH_FORMS)),
    "LBPHistogram": _on_images(functools.partial(td.LBPHistogram, **_BOTH_FORMS)),
    "HOG": _on_images(functools.partial(td.HOG, **_BOTH_FORMS)),
    "census loss": functools.partial(_between_views, td.CensusLoss()),
    "match": functools.partial(_matching, td.match),
    "match_guided": functools.partial(_matching, td.match_guided),
}
_KORNIA: dict[str, Callable[[Tensor], Work]] = {
    "kornia's SIFT": _on_images(
        functools.partial(_kornia, "SIFTFeatureScaleSpace", 2048, rootsift=True, descriptor_backend="pyramid")
    ),
    "kornia's DenseSIFT": _on_images(functools.partial(_kornia, "DenseSIFTDescriptor")),
    "kornia's match_smnn": _kornia_matching,
}


class _Copying:
    """Prints to the terminal and to a file, both at once."""

    def __init__(self, file: TextIO) -> None:
        self._streams = sys.stdout, file

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        self.flush()
        return len(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()


def _report(name: str, prepare: Callable[[Tensor], Work], batches: list[Tensor], turns: int, is_ours: bool) -> int:
    """Prints a block, and returns the number of faults."""
    print(f"\n{name}")
    prepared = functools.cache(lambda index: prepare(batches[index]))
    probes: dict[str, Callable[..., str]] = {
        "": functools.partial(cost, backward=False),
        ", with backward": functools.partial(cost, backward=True),
    }
    if is_ours:
        probes[", as a graph"] = as_cuda_graph

    def measure(probe: Callable[..., str], index: int) -> str:
        return probe(*prepared(index), turns=turns)

    return sum(
        report_line(f"batch of {len(images)}{form}", functools.partial(measure, probe, index), is_ours)
        for index, images in enumerate(batches)
        for form, probe in probes.items()
    )


def _on_tensor_path(prepare: Callable[[Tensor], Work], images: Tensor) -> Work:
    work = prepare(images)
    return work._replace(model=td.use_kernels(False)(lambda given: work.model(given)))


def _report_all(options: Options, device: torch.device) -> int:
    deadline = time.monotonic() + _SECONDS_FOR_STARTING_PEERS
    batches = [to_tensor(photographs(options, count), options.device) for count in _BATCHES]
    peers = {f"{name}, by its definition": functools.partial(_on_tensor_path, job) for name, job in JOBS.items()}
    if importlib.util.find_spec("kornia"):
        peers |= _KORNIA
    else:
        print("Not run: the rows of kornia, which is not installed")
    print(f"\nPhotographs of {batches[0].shape[3]}x{batches[0].shape[2]}; the best of the turns after the first")
    faults = 0
    with td.use_kernels("triton"):
        for name, prepare in JOBS.items():
            if (options.only or "") in name:
                faults += _report(name, prepare, batches, options.repeats + 1, is_ours=True)
    faults += report_kernels(load_backend("triton"), TIMED_EXAMPLES["cuda"], device)
    for images in batches:
        for name, prepare in peers.items():
            if time.monotonic() > deadline:
                print(f"\nNot run for lack of time: {name}, batch of {len(images)}; --only chooses it")
            elif (options.only or "") in name:
                _report(name, prepare, [images], turns=2, is_ours=False)
    return faults


def run(options: Options) -> None:
    device = torch.device(options.device)
    if device.type != "cuda" or not torch.cuda.is_available():
        raise FileNotFoundError(f"this section needs a card and --device cuda, got {device}")
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / (re.sub(r"\W+", "-", torch.cuda.get_device_name(device)) + ".txt")
    with path.open("w", encoding="utf-8") as file, contextlib.redirect_stdout(_Copying(file)):
        print(*versions(device), sep="\n")
        faults = _report_all(options, device)
    print(f"\nWritten to {path}")
    if faults:
        raise SystemExit(f"{faults} of the rows fail")

"""k-means beside VLFeat's, on 100,000 SIFT descriptors and 256 words."""

import time
from collections.abc import Callable
from typing import Any

import torch

import torchdesc as td
from benchmarks.common import Options, photographs, print_table, to_tensor
from tests.reference import vlfeat

_DESCRIPTORS, _WORDS = 100_000, 256


def run(options: Options) -> None:
    images = to_tensor(photographs(options, 8))
    found = td.SIFT(8192)(torch.cat([images, images.flip(-1), 1 - images]))
    descriptors = found.descriptors[found.valid][:_DESCRIPTORS]

    def row(name: str, fit: Callable[[], Any]) -> list[str]:
        start = time.perf_counter()
        centres = torch.as_tensor(fit()).cpu()
        seconds = time.perf_counter() - start
        error = torch.cdist(descriptors, centres).amin(1).square().mean()
        return [name, f"{len(descriptors):,}", f"{error:.5f}", f"{seconds:.1f}"]

    methods = {"`fit`": lambda: td.BagOfWords(_WORDS).to(options.device).fit(descriptors, progress=False).centres}
    for name in vlfeat.K_MEANS_ALGORITHMS:
        methods[f"VLFeat, {name}"] = lambda name=name: vlfeat.k_means(descriptors, _WORDS, name)
    rows = (row(name, fit) for name, fit in methods.items() if (options.only or "") in name)
    print_table(["Method", "Descriptors", "Mean squared distance", "Seconds"], rows)

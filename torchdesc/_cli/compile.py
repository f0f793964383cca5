"""``torchdesc compile``: fill the cache of kernels, so that no later process waits for a compiler."""

import argparse
import time

import torch
from torch import Tensor

from torchdesc._backends import self_check
from torchdesc._cli.doctor_pipelines import noise_images
from torchdesc._cli.options import present_device
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.hog import HOG
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._dispatch import choice
from torchdesc._dispatch.compile_notice import NOTICE
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._extractors.dsp_sift import DSPSIFT
from torchdesc._extractors.sift_and_liop import LIOP, SIFT
from torchdesc._matching.guided import match_guided
from torchdesc._matching.nearest import match
from torchdesc._primitives.shared.examples import Examples


def _run_each_kernel(name: str, device: torch.device) -> None:
    backend = choice.load_backend(name)
    for primitive in [PRIMITIVES[own] for own in backend.kernels]:
        arguments = primitive.signature.map(lambda value: value.to(device), Examples().arguments(primitive.name))
        results = backend.run_forward(primitive, arguments, insist=True)
        if primitive.differentiable:
            backend.run_backward(primitive, self_check.some_gradients(results), arguments, insist=True)


def _run_usual_modules(images: Tensor) -> None:
    """Settings and masks may choose other variants of a kernel than its example does."""
    # Straight-through binning runs the hard kernels and the soft ones.
    for extractor in (SIFT(64), DSPSIFT(64), DSPSIFT(64, affine=True), LIOP(64, binning="straight_through")):
        for mask in (None, torch.ones_like(images)):
            features = extractor.to(images.device)(images, mask)
            features.descriptors.sum().backward()
        match(features, features)
        match_guided(features, features)
    for binning in ("straight_through", "soft"):
        histograms = [LBPHistogram(mapping=mapping, binning=binning) for mapping in ("none", "u2", "riu2")]
        for layer in (*histograms, HOG(binning=binning), DenseSIFT(stride=4)):
            layer.to(images.device)(images).sum().backward()


def run(options: argparse.Namespace) -> int:
    device = present_device(options.device)
    name = choice.BY_DEVICE.get(device.type)
    if name is None or (obstacle := choice.obstacle(name, device.type)):
        raise ValueError(f"no kernel can run on {device}: {'none is written for it' if name is None else obstacle}")
    NOTICE.is_due, start = False, time.monotonic()
    print(f"Compiling the float32 kernels for {device}. From an empty cache this takes a few minutes.", flush=True)
    with choice.use_kernels(name):
        _run_each_kernel(name, device)
        _run_usual_modules(noise_images(1, (64, 80), device).requires_grad_())
    if faults := choice.load_backend(name).cache_faults:
        raise OSError(f"not every kernel could be stored ({min(faults)}); name a folder with room in NUMBA_CACHE_DIR")
    print(f"Done in {time.monotonic() - start:.0f} s.")
    return 0

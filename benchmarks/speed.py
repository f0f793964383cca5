"""Time beside the peers."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cv2
import kornia
import numpy as np
import skimage.feature
import torch
from torch import Tensor, nn

import torchdesc as td
from benchmarks import peers
from benchmarks.common import Options, medians, photographs, print_table, to_tensor, with_backward
from tests.reference import vlfeat

Job = Callable[[], Any]


def _on_tensor_path(model: nn.Module, images: Tensor) -> Job:
    def job() -> Any:
        with td.use_kernels(False):
            return model(images)

    return job


def _cases(options: Options) -> Iterator[tuple[str, str, float | None, Job, Job]]:
    """The work, the peer, the ratio aimed for, our job and the peer's."""
    device, pictures = options.device, photographs(options, 8)
    batch = to_tensor(pictures, device)
    image, sift, opencv = batch[:1], td.SIFT(), cv2.SIFT_create(2048)

    def opencv_on(some: Any) -> Job:
        return lambda: [opencv.detectAndCompute(picture, None) for picture in some]

    yield "`SIFT`, 800×640", "OpenCV", 1.5, lambda: sift(image), opencv_on(pictures[:1])
    yield "`SIFT`, a batch of eight", "OpenCV", 1.5, lambda: sift(batch), opencv_on(pictures)
    on_pyramid, on_patches = peers.kornia_sift("pyramid", device), peers.kornia_sift("patch", device)
    jobs = with_backward(lambda x: sift(x).descriptors, image), with_backward(lambda x: on_pyramid(x)[2], image)
    yield "`SIFT`, forward and backward", "kornia, pyramid", 8, *jobs
    yield "`SIFT`, tensor path", "kornia, patch", 1, _on_tensor_path(sift, image), lambda: on_patches(image)
    chain = nn.Sequential(td.GaussianPyramid(), td.DoGDetector(), td.PatchExtractor(), td.SIFTDescriptor())
    yield (
        "Patch SIFT chain, tensor path",
        "kornia, pyramid",
        1,
        _on_tensor_path(chain, image),
        lambda: on_pyramid(image),
    )

    patches = chain[:3](image)[0, :1024].clone()
    ours, theirs = td.SIFTDescriptor(), kornia.feature.SIFTDescriptor(41, rootsift=False).to(device)
    yield "SIFT, 1,024 patches", "kornia", 10, lambda: ours(patches), lambda: theirs(patches)
    yield (
        "SIFT, 1,024 patches, with backward",
        "kornia",
        10,
        with_backward(ours, patches),
        with_backward(theirs, patches),
    )
    dense, their_dense = td.DenseSIFT(), kornia.feature.DenseSIFTDescriptor().to(device)
    yield "`DenseSIFT`, 800×640", "kornia", 8, lambda: dense(image), lambda: their_dense(image)

    liop, arrays = td.LIOPDescriptor(), patches[:, 0].cpu().numpy()
    yield "Hard LIOP, 1,024 patches", "VLFeat", 10, lambda: liop(patches), lambda: vlfeat.liop(arrays)
    soft = with_backward(td.LIOPDescriptor(binning="soft"), patches)
    yield "Soft LIOP, forward and backward", "VLFeat, hard forward", 0.5, soft, lambda: vlfeat.liop(arrays)

    def lbp_on(some: Any, points: int, radius: int, method: str) -> Job:
        return lambda: [skimage.feature.local_binary_pattern(picture, points, radius, method) for picture in some]

    def ours_on(images: Tensor, model: nn.Module) -> Job:
        return lambda: model(images)

    for points, radius, target in ((8, 1, 50), (24, 3, 30)):
        jobs = ours_on(image, td.LBPHistogram(points, radius, "riu2")), lbp_on(pictures[:1], points, radius, "uniform")
        yield f"LBP `riu2` ({points},{radius}), 800×640", "scikit-image", target, *jobs
    jobs = with_backward(td.LBPHistogram(binning="soft"), image), lbp_on(pictures[:1], 8, 1, "nri_uniform")
    yield "Soft LBP `u2` (8,1), forward and backward", "scikit-image, hard forward", 1, *jobs

    tiles = pictures[0, :512, :512].reshape(16, 32, 16, 32).swapaxes(1, 2).reshape(256, 32, 32)
    small = to_tensor(tiles, device)
    yield "`SIFT(32)`, 256 images of 32×32", "OpenCV", None, ours_on(small, td.SIFT(32)), opencv_on(tiles)
    yield "`SIFT(2048)`, the same", "OpenCV", None, ours_on(small, sift), opencv_on(tiles)
    yield (
        "LBP `u2` (8,1), the same",
        "scikit-image",
        None,
        ours_on(small, td.LBPHistogram()),
        lbp_on(tiles, 8, 1, "nri_uniform"),
    )


def run(options: Options) -> None:
    def rows() -> Iterator[list[str]]:
        for work, peer, target, *jobs in _cases(options):
            if options.only is None or options.only in work:
                try:
                    ours, theirs = medians(jobs, options)
                except OSError as error:  # VLFeat is not installed.
                    yield [work, "", peer, "", "", f"not run: {error}"]
                    continue
                aim = "" if target is None else f"{target}×" + ("" if theirs / ours >= target else ", missed")
                yield [work, f"{ours:,.1f}", peer, f"{theirs:,.0f}", f"{theirs / ours:.1f}×", aim]

    print_table(["Work", "ms", "Peer", "Peer's ms", "Ratio", "Aim"], rows())


def run_stages(options: Options) -> None:
    """Each SIFT stage beside the time that merely moving its bytes takes, and on one thread."""
    image, sift = to_tensor(photographs(options), options.device), td.SIFT()
    space = sift.pyramid(image)
    keypoints, upright = sift.detector(space), td.DoGDetector(upright=True)
    flat, sigmas = space.data.flatten(), keypoints.frames[0, :, 2] / 2.0 ** (keypoints.levels[0] // 6 - 1)
    windows, circles = int((15 * sigmas).square().sum()), int((9 * sigmas).square().sum())

    def fresh_pyramid() -> Any:
        # Like the pyramid's own buffer, NumPy's gets huge pages.
        return torch.from_numpy(np.empty(len(flat), np.float32)).copy_(flat) if flat.is_cpu else flat.clone()

    stages = [
        ("Pyramid", lambda: sift.pyramid(image), fresh_pyramid, 2 * len(flat)),
        ("Peaks", lambda: upright(space), flat.sum, len(flat)),
        (
            "Peaks and orientations",
            lambda: sift.detector(space),
            lambda: (flat.sum(), flat[:circles].sum()),
            len(flat) + circles,
        ),
        ("Descriptors", lambda: sift.descriptor(keypoints), flat[:windows].sum, windows),
    ]
    threads = torch.get_num_threads()

    def alone(job: Job) -> None:
        torch.set_num_threads(1)
        job()
        torch.set_num_threads(threads)

    rows = []
    for name, job, floor, values in stages:
        times = medians([job, functools.partial(alone, job), floor], options)
        rows.append([name, *(f"{time:.1f}" for time in times), f"{4 * values / 1e6:.0f}"])
    print_table(["Stage", "ms", "On one thread", "Floor", "MB moved"], rows)

"""Time beside the peers."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cv2
import kornia
import numpy as np
import skimage.feature
import torch
from torch import Tensor, nn

import torchdesc as td
from benchmarks import peers
from benchmarks.common import Job, Options, on_each, photographs, print_table, ratio, timings, to_tensor, with_backward
from tests.reference import vlfeat


class Case(NamedTuple):
    work: str
    peer: str
    ours: Job
    theirs: Job


def _on_tensor_path(model: nn.Module) -> Callable[[Tensor], Any]:
    return td.use_kernels(False)(lambda images: model(images))


def _on_one_thread(job: Job) -> Job:
    def alone(turn: int) -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        job(turn)
        torch.set_num_threads(threads)

    return alone


def _tiles(pictures: np.ndarray) -> np.ndarray:
    """256 images of 32×32 from each picture."""
    return pictures[:, :512, :512].reshape(-1, 16, 32, 16, 32).swapaxes(2, 3).reshape(-1, 256, 32, 32)


def _one_by_one(function: Callable[[np.ndarray], Any], groups: Any) -> Job:
    return on_each(lambda group: [function(picture) for picture in group], groups)


def _on_a_pool(function: Callable[[np.ndarray], Any], groups: Any) -> Job:
    """One image on each thread, which is OpenCV's fastest way through a batch."""
    pool = ThreadPoolExecutor(torch.get_num_threads())

    def run(group: np.ndarray) -> None:
        threads = cv2.getNumThreads()
        cv2.setNumThreads(1)
        list(pool.map(function, group))
        cv2.setNumThreads(threads)

    return on_each(run, groups)


def _crops(pictures: np.ndarray, count: int, side: int) -> np.ndarray:
    """From all pictures in turn, at random places."""
    corners = np.random.default_rng(0).integers(0, np.subtract(pictures.shape[1:], side), (count, 2))
    return np.stack(
        [pictures[index % len(pictures), y : y + side, x : x + side] for index, (y, x) in enumerate(corners)]
    )


def _batch_cases(pictures: np.ndarray, device: str) -> Iterator[Case]:
    for group, slots in ((pictures, 2048), (_crops(pictures, 32, 224), 512), (_crops(pictures, 128, 64), 128)):
        sift, batch = td.SIFT(slots), [to_tensor(group, device)]
        work = f"`SIFT({slots})`, {len(group)} images of {group.shape[2]}×{group.shape[1]}"
        opencv = _on_a_pool(
            lambda picture, slots=slots: cv2.SIFT_create(slots).detectAndCompute(picture, None), [group]
        )
        yield Case(work, "OpenCV", on_each(sift, batch), opencv)
        trained = on_each(with_backward(lambda images, sift=sift: sift(images).descriptors), batch)
        yield Case(f"{work}, with backward", "OpenCV, forward", trained, opencv)
    faces = [to_tensor(_crops(pictures, 256, 128), device)]
    for binning, wrap, ending in (("hard", lambda model: model, ""), ("soft", with_backward, ", with backward")):
        jobs = (on_each(wrap(td.LBPHistogram(8, 2, grid=grid, binning=binning)), faces) for grid in ((7, 7), (1, 1)))
        yield Case(f"{binning.title()} LBP (8,2) in 7×7 blocks, 256 images of 128×128{ending}", "no grid", *jobs)


def _sift_cases(pictures: np.ndarray, device: str) -> Iterator[Case]:
    batch, sift = to_tensor(pictures, device), td.SIFT()
    images, opencv = batch.split(1), functools.partial(cv2.SIFT_create(2048).detectAndCompute, mask=None)
    yield Case("`SIFT`", "OpenCV", on_each(sift, images), on_each(opencv, pictures))
    yield Case("`DSPSIFT`", "OpenCV", on_each(td.DSPSIFT(), images), on_each(opencv, pictures))
    yield Case("`SIFT`, a batch of eight", "one thread", on_each(sift, [batch]), _on_one_thread(on_each(sift, [batch])))
    small = on_each(sift, [to_tensor(tiles, device) for tiles in _tiles(pictures)])
    yield Case(
        "`SIFT`, 256 images of 32×32",
        "OpenCV",
        small,
        _on_a_pool(lambda tile: cv2.SIFT_create(2048).detectAndCompute(tile, None), _tiles(pictures)),
    )
    on_pyramid, on_patches = peers.kornia_sift("pyramid", device), peers.kornia_sift("patch", device)
    trained = on_each(with_backward(lambda x: sift(x).descriptors), images)
    yield Case(
        "`SIFT`, with backward", "kornia, pyramid", trained, on_each(with_backward(lambda x: on_pyramid(x)[2]), images)
    )
    yield Case("`SIFT`, with backward", "OpenCV, forward", trained, on_each(opencv, pictures))
    for name, model in (("SIFT", sift), ("DSPSIFT", td.DSPSIFT())):
        both = on_each(with_backward(lambda x, model=model: model(x).descriptors), images)
        yield Case(f"`{name}`, forward alone", "itself, with backward", on_each(model, images), both)
    maps = nn.Sequential(sift.pyramid, td.DoGKeypointMap())
    yield Case(
        "`DoGKeypointMap`, with backward", "`SIFT`, with backward", on_each(with_backward(maps), images), trained
    )
    yield Case(
        "`SIFT`, tensor path", "kornia, patch", on_each(_on_tensor_path(sift), images), on_each(on_patches, images)
    )

    dense, their_dense = td.DenseSIFT(), kornia.feature.DenseSIFTDescriptor().to(device)
    yield Case("`DenseSIFT`", "kornia", on_each(dense, images), on_each(their_dense, images))
    halves = [image[..., ::2, ::2].contiguous() for image in images]
    jobs = (on_each(with_backward(model), halves) for model in (dense, their_dense))
    yield Case("`DenseSIFT`, 400×320, with backward", "kornia", *jobs)

    descriptors = [sift(torch.cat([image, image.flip(-1, -2)])).descriptors for image in images]
    jobs = (on_each(lambda pair, match=match: match(*pair), descriptors) for match in (td.match, _kornia_match))
    yield Case("`match`", "kornia's `match_smnn`", *jobs)


def _kornia_match(first: Tensor, second: Tensor) -> Any:
    return kornia.feature.match_smnn(first, second, 0.8)


def _patch_cases(pictures: np.ndarray, device: str) -> Iterator[Case]:
    images = to_tensor(pictures[:4], device).split(1)
    keypoints = [td.DoGDetector()(td.GaussianPyramid()(image)) for image in images]
    pairs = [(image, td.convert.to_kornia(found.frames)) for image, found in zip(images, keypoints)]
    cut = on_each(lambda pair: kornia.feature.extract_patches_from_pyramid(*pair, 32), pairs)
    yield Case("`PatchExtractor(32)`", "kornia", on_each(td.PatchExtractor(32), keypoints), cut)

    patches = [td.PatchExtractor()(found)[0, :1024].clone() for found in keypoints]
    models = td.SIFTDescriptor(), kornia.feature.SIFTDescriptor(41, rootsift=False).to(device)
    yield Case("SIFT, 1,024 patches", "kornia", *(on_each(model, patches) for model in models))
    yield Case(
        "SIFT, 1,024 patches, with backward", "kornia", *(on_each(with_backward(model), patches) for model in models)
    )
    liop = on_each(vlfeat.liop, [some[:, 0].cpu().numpy() for some in patches])
    yield Case("Hard LIOP, 1,024 patches", "VLFeat", on_each(td.LIOPDescriptor(), patches), liop)
    soft = on_each(with_backward(td.LIOPDescriptor(binning="soft")), patches)
    yield Case("Soft LIOP, with backward", "VLFeat, hard forward", soft, liop)


def _pattern_cases(pictures: np.ndarray, device: str) -> Iterator[Case]:
    images = to_tensor(pictures, device).split(1)

    def lbp(points: int, radius: int, method: str) -> Callable[[np.ndarray], Any]:
        return lambda picture: skimage.feature.local_binary_pattern(picture, points, radius, method)

    for points, radius in ((8, 1), (24, 3)):
        jobs = (
            on_each(td.LBPHistogram(points, radius, "riu2"), images),
            on_each(lbp(points, radius, "uniform"), pictures),
        )
        yield Case(f"LBP `riu2` ({points},{radius})", "scikit-image", *jobs)
    soft, uniform = on_each(with_backward(td.LBPHistogram(binning="soft")), images), lbp(8, 1, "nri_uniform")
    yield Case("Soft LBP `u2` (8,1), with backward", "scikit-image, hard forward", soft, on_each(uniform, pictures))
    small = on_each(td.LBPHistogram(), [to_tensor(tiles, device) for tiles in _tiles(pictures)])
    yield Case("LBP `u2` (8,1), 256 images of 32×32", "scikit-image", small, _one_by_one(uniform, _tiles(pictures)))
    jobs = (on_each(model, images) for model in (td.OrderPatternHistogram(6, 6), td.LBPHistogram(6, 6)))
    yield Case("Order patterns (6,6)", "our LBP (6,6)", *jobs)


def run(options: Options) -> None:
    def rows() -> Iterator[list[str]]:
        pictures = photographs(options, 8)
        for cases in (_sift_cases, _batch_cases, _patch_cases, _pattern_cases):
            for case in cases(pictures, options.device):
                if options.only is None or options.only in case.work:
                    try:
                        ours, theirs = timings([case.ours, case.theirs], options)
                    except OSError as error:  # VLFeat is not installed.
                        yield [case.work, "", case.peer, "", f"not run: {error}"]
                        continue
                    digits = 2 if np.median(theirs / ours) < 2 else 1
                    yield [
                        case.work,
                        f"{np.median(ours):,.1f}",
                        case.peer,
                        f"{np.median(theirs):,.1f}",
                        ratio(theirs, ours, digits),
                    ]

    print_table(["Work", "ms", "Peer", "Peer's ms", "Our speed: median (range)"], rows())


def run_stages(options: Options) -> None:
    """Each SIFT stage beside the time that merely moving its bytes takes, and on one thread."""
    image, sift = to_tensor(photographs(options), options.device), td.SIFT()
    space = sift.pyramid(image)
    keypoints, upright = sift.detector(space), td.DoGDetector(upright=True)
    flat, sigmas = space.data.flatten(), keypoints.frames[0, :, 2] / 2.0 ** (keypoints.levels[0] // 6 - 1)
    windows, circles, copy = int((15 * sigmas).square().sum()), int((9 * sigmas).square().sum()), flat.clone()
    stages = [
        ("Pyramid", lambda _: sift.pyramid(image), lambda _: copy.copy_(flat), 2 * len(flat)),
        ("Peaks", lambda _: upright(space), lambda _: flat.sum(), len(flat)),
        (
            "Peaks and orientations",
            lambda _: sift.detector(space),
            lambda _: (flat.sum(), flat[:circles].sum()),
            len(flat) + circles,
        ),
        ("Descriptors", lambda _: sift.descriptor(keypoints), lambda _: flat[:windows].sum(), windows),
    ]
    rows = []
    for name, job, floor, values in stages:
        times = np.median(timings([job, _on_one_thread(job), floor], options), 1)
        rows.append([name, *(f"{time:.1f}" for time in times), f"{4 * values / 1e6:.0f}"])
    print_table(["Stage", "ms", "On one thread", "Floor", "MB moved"], rows)

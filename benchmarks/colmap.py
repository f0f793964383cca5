"""Structure from motion: COLMAP with our features and matches, and with its own."""

import itertools
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap

from benchmarks.common import Options, print_table


class Method(NamedTuple):
    """The options of ``torchdesc extract`` and ``match-all``. Where one is None, COLMAP does that step itself."""

    extracting: list[str] | None
    matching: list[str] | None
    is_guided: bool = False


class Model(NamedTuple):
    reconstruction: pycolmap.Reconstruction | None
    matching_seconds: float


_OURS = ["--descriptor=dsp-sift"]
_HALF_AS_MANY = [*_OURS, "--max-keypoints=4096"]
METHODS = {
    "COLMAP": Method(None, None),
    "COLMAP, guided": Method(None, None, is_guided=True),
    "Ours, guided": Method(_OURS, ["--guided"]),
    "Ours, 4,096": Method(_HALF_AS_MANY, []),
    "Ours, 4,096, guided": Method(_HALF_AS_MANY, ["--guided"]),
}


def _run(*command: object) -> float:
    """Returns its CPU seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def reconstruct(images: Path, method: Method, device: str = "cpu") -> Model:
    with tempfile.TemporaryDirectory() as scratch:
        database = "--database_path", f"{scratch}/database"
        scene = *database, "--image_path", images
        on_cpu = "--SiftMatching.use_gpu", 0
        torchdesc = sys.executable, "-m", "torchdesc"
        features, matches = f"{scratch}/features", f"{scratch}/matches.txt"
        if method.extracting is None:
            _run("colmap", "feature_extractor", *scene, "--SiftExtraction.use_gpu", 0)
        else:
            _run(
                *torchdesc, "extract", images, "-o", features, "--format=colmap", "--device", device, *method.extracting
            )
            _run("colmap", "feature_importer", *scene, "--import_path", features)
        if method.matching is None:
            guidance = "--SiftMatching.guided_matching", int(method.is_guided)
            seconds = _run("colmap", "exhaustive_matcher", *database, *on_cpu, *guidance)
        else:
            seconds = _run(*torchdesc, "match-all", features, "-o", matches, "--device", device, *method.matching)
            seconds += _run(
                "colmap", "matches_importer", *database, "--match_list_path", matches, "--match_type", "raw", *on_cpu
            )
        try:
            _run("colmap", "mapper", *scene, "--output_path", scratch)
        except subprocess.CalledProcessError:
            return Model(None, seconds)
        return Model(pycolmap.Reconstruction(f"{scratch}/0"), seconds)


def camera_error(reconstruction: pycolmap.Reconstruction, images: Path) -> float:
    """The mean error of the rotation between two cameras, in degrees."""
    found = [image.cam_from_world().rotation.matrix() for image in reconstruction.images.values()]
    truths = [np.loadtxt((images / image.name).with_suffix(".txt"))[3:6] for image in reconstruction.images.values()]
    pairs = itertools.combinations(zip(found, truths), 2)
    # For a small turn, the difference of the matrices has √2 times its angle as a norm.
    errors = [np.linalg.norm(one @ other.T - truth @ other_truth.T) for (one, truth), (other, other_truth) in pairs]
    return float(np.degrees(np.mean(errors) / np.sqrt(2)))


def _row(images: Path, name: str, device: str) -> list[str]:
    model, seconds = reconstruct(images, METHODS[name], device)
    if model is None:
        return [images.name, name, "no model", "", "", "", f"{seconds:.0f}"]
    error = f"{camera_error(model, images):.3f}°" if images.parent.name == "strecha" else ""
    sizes = str(model.num_reg_images()), f"{model.num_points3D():,}"
    return [images.name, name, *sizes, f"{model.compute_mean_reprojection_error():.2f}", error, f"{seconds:.0f}"]


def run(options: Options) -> None:
    scenes = options.folder("sacre-coeur"), *sorted(options.folder("strecha").iterdir())
    if shutil.which("colmap") is None:
        raise FileNotFoundError("this needs the program colmap: apt-get install colmap")
    chosen = [
        (images, name) for images in scenes for name in METHODS if (options.only or "") in f"{images.name} {name}"
    ]
    header = [
        "Scene",
        "Features and matches",
        "Cameras",
        "Points",
        "Reprojection, px",
        "Cameras' error",
        "Matching, CPU s",
    ]
    print_table(header, (_row(images, name, options.device) for images, name in chosen))

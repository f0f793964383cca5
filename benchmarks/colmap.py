"""Structure from motion on the Sacré-Cœur photographs: COLMAP with our features, and with its own."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import Options, print_table


def _colmap(command: str, *arguments: object) -> str:
    result = subprocess.run(["colmap", command, *map(str, arguments)], capture_output=True, check=True, text=True)
    return result.stdout + result.stderr


def _reconstruct(images: Path, settings: list[str] | None) -> list[str]:
    """With our features if ``settings`` for ``torchdesc extract`` are given."""
    with tempfile.TemporaryDirectory() as scratch:
        database = "--database_path", f"{scratch}/database"
        if settings is None:
            _colmap("feature_extractor", *database, "--image_path", images, "--SiftExtraction.use_gpu", 0)
        else:
            extract = sys.executable, "-m", "torchdesc", "extract", "--format=colmap", "--quiet"
            subprocess.run([*extract, images, "-o", scratch, *settings], check=True)
            _colmap("feature_importer", *database, "--image_path", images, "--import_path", scratch)
        _colmap("exhaustive_matcher", *database, "--SiftMatching.use_gpu", 0)
        try:
            _colmap("mapper", *database, "--image_path", images, "--output_path", scratch)
        except subprocess.CalledProcessError:
            return ["no model", "", ""]
        lines = _colmap("model_analyzer", "--path", f"{scratch}/0").splitlines()
    names = "Registered images:", "Points:", "Mean reprojection error:"
    return [next(line.partition(name)[2].strip() for line in lines if name in line) for name in names]


def run(options: Options) -> None:
    images = options.folder("sacre-coeur")
    if shutil.which("colmap") is None:
        raise FileNotFoundError("this needs the program colmap: apt-get install colmap")
    ours = [f"--device={options.device}"]
    methods = {"COLMAP's own": None} | {f"`{name}`": [*ours, f"--descriptor={name}"] for name in ("sift", "dsp-sift")}
    rows = (
        [name, *_reconstruct(images, settings)] for name, settings in methods.items() if (options.only or "") in name
    )
    print_table(["Features", "Images registered", "Points", "Reprojection error"], rows)

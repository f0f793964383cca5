"""Structure from motion on the Sacré-Cœur photographs: COLMAP with our features, and with its own."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import Options, print_table


def _reconstruct(images: Path, max_keypoints: int | None, options: Options) -> list[str]:
    """With our features if ``max_keypoints`` is given."""
    with tempfile.TemporaryDirectory() as scratch:

        def colmap(command: str, *arguments: object) -> str:
            result = subprocess.run(
                ["colmap", command, *map(str, arguments)], capture_output=True, check=True, text=True
            )
            return result.stdout + result.stderr

        database = "--database_path", f"{scratch}/database"
        if max_keypoints is None:
            colmap("feature_extractor", *database, "--image_path", images, "--SiftExtraction.use_gpu", 0)
        else:
            settings = ["--format=colmap", f"--max-keypoints={max_keypoints}", f"--device={options.device}", "--quiet"]
            subprocess.run([sys.executable, "-m", "torchdesc", "extract", images, "-o", scratch, *settings], check=True)
            colmap("feature_importer", *database, "--image_path", images, "--import_path", scratch)
        colmap("exhaustive_matcher", *database, "--SiftMatching.use_gpu", 0)
        colmap("mapper", *database, "--image_path", images, "--output_path", scratch)
        lines = colmap("model_analyzer", "--path", f"{scratch}/0").splitlines()
    names = "Registered images:", "Points:", "Mean reprojection error:"
    return [next(line.partition(name)[2].strip() for line in lines if name in line) for name in names]


def run(options: Options) -> None:
    images = options.folder("sacre-coeur")
    if shutil.which("colmap") is None:
        raise FileNotFoundError("this needs the program colmap: apt-get install colmap")
    methods = {"COLMAP's own, its defaults": None, "Ours, 8,192": 8192, "Ours, 2,048": 2048}
    rows = ([name, *_reconstruct(images, count, options)] for name, count in methods.items())
    print_table(["Features", "Images registered", "Points", "Reprojection error"], rows)

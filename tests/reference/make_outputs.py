"""Writes ``outputs.npz``, VLFeat's results on a few small inputs: ``python -m tests.reference.make_outputs``."""

from pathlib import Path

import numpy as np

from tests.common import picture
from tests.reference import vlfeat

PATH = Path(__file__).with_name("outputs.npz")
SIFT_CASES = {
    "doubled": {"first_octave": -1, "levels_per_octave": 3, "peak_threshold": 0.004},
    "plain": {"first_octave": 0, "levels_per_octave": 4, "peak_threshold": 0.0},
}


def image():
    return picture("astronaut")[40:171, 140:297].astype(np.float32) / 255


def patches():
    tiles = picture("gravel")[:124, :124].reshape(4, 31, 4, 31).swapaxes(1, 2).reshape(16, 31, 31)
    # A fixed pattern, unlike a random generator, breaks the ties the same way in every NumPy.
    return ((tiles + 0.4 * np.sin(np.arange(31 * 31) ** 2.0).reshape(31, 31)) / 255).astype(np.float32)


if __name__ == "__main__":
    outputs = {"liop": vlfeat.liop(patches()).astype(np.float16)}
    for name, settings in SIFT_CASES.items():
        frames, descriptors = vlfeat.sift(image(), **settings)
        outputs |= {f"{name}_frames": frames, f"{name}_descriptors": (512 * descriptors).clip(0, 255).astype(np.uint8)}
    np.savez_compressed(PATH, **outputs)

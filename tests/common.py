"""Real images, and ways to compare results."""

import functools
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

import torchdesc as td

ROOT = Path(__file__).parents[1]


@functools.cache
def picture(name):
    """One of scikit-image's photographs as grey bytes."""
    return np.array(Image.fromarray(getattr(skimage.data, name)()).convert("L"))


def photo(name="camera", height=None, width=None, top=100, left=150):
    """``(1,1,H,W)`` from 0 to 1: the whole photograph, or a crop."""
    pixels = picture(name) if height is None else picture(name)[top : top + height, left : left + (width or height)]
    return torch.from_numpy(pixels)[None, None] / 255


def without_ties(images, amount=2e-3):
    return images + amount * torch.rand(images.shape, dtype=images.dtype, generator=torch.Generator().manual_seed(0))


def real_patches(size=41, count=100, name="astronaut"):
    chain = nn.Sequential(td.GaussianPyramid(first_octave=0), td.DoGDetector(count), td.PatchExtractor(size))
    return without_ties(chain(photo(name))[0])


def cosines(first, second):
    return F.cosine_similarity(torch.as_tensor(first).float(), torch.as_tensor(second).float(), dim=-1)


def angle_between(first, second):
    return ((first - second + math.pi) % (2 * math.pi) - math.pi).abs()


def pair_frames(first, second, pixels=0.05, scale=0.01, radians=0.03):
    """For each frame of ``first``, whether ``second`` has it within the tolerances, and where."""
    a, b = torch.as_tensor(first)[:, None], torch.as_tensor(second)[None]
    error = torch.maximum((a[..., :2] - b[..., :2]).norm(dim=-1) / pixels, (a[..., 2] / b[..., 2] - 1).abs() / scale)
    error, partner = torch.maximum(error, angle_between(a[..., 3], b[..., 3]) / radians).min(1)
    return error <= 1, partner


def weighted_sum(values):
    """A loss whose gradient is not zero for normalised outputs."""
    weights = torch.arange(values.numel(), device=values.device, dtype=torch.float32).sin()
    return (values.flatten() * weights).sum()


def python(*arguments, cwd=ROOT, check=True, **environment):
    """Run a new interpreter that imports this checkout."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command, environment = [sys.executable, *map(str, arguments)], {**os.environ, "PYTHONPATH": path, **environment}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def torchrun(*arguments, **options):
    """Two ranks on loopback."""
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    return python(*launch, *arguments, GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo", **options)

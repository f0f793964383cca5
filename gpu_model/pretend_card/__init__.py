"""A pretend H100 for a CPU build of PyTorch. ``.ci/environments/pretend-card`` builds it; see docs/gpu-model.md.

``cuda`` tensors live in host memory (``device.cpp``). Triton's real compiler and launcher talk to a driver that only
keeps each launch's arguments (``driver.c``), and the PTX machine then computes the launch.
"""

import ctypes
import os


def install(libraries: str) -> None:
    """Gives this process the card, before it imports PyTorch. ``libraries`` is the folder of the two built files."""
    os.environ["TRITON_LIBCUDA_PATH"] = libraries
    driver = ctypes.CDLL(f"{libraries}/libcuda.so.1", ctypes.RTLD_GLOBAL)
    # PyTorch looks for a CUDA build's hooks only once, so they must be registered first.
    device = ctypes.CDLL(f"{libraries}/device.so")

    from gpu_model.pretend_card import launches, torch_cuda
    from gpu_model.pretend_card.graphs import Recorder

    recorder = Recorder(device)
    torch_cuda.install(device, recorder)
    launches.install(driver, recorder)

"""What several commands do with their options."""

import os
import sys

import torch
from tqdm import tqdm


class UsageError(ValueError):
    """The command cannot start."""


def present_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(torch.cuda.device_count(), 1))
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise UsageError(f"--device must be one that is present, such as cpu, got {name!r}: {cause}") from None
    return device


def progress_bar(total: int, label: str, unit: str, quiet: bool) -> tqdm:
    """A log gets a line now and then; a terminal, a live bar."""
    return tqdm(total=total, desc=label, unit=unit, disable=quiet, mininterval=0.1 if sys.stderr.isatty() else 10)

"""Checks of options that several commands share."""

import os

import torch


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

"""Sharing the work under ``torchrun``."""

import contextlib
import datetime
import os
from collections.abc import Iterator

import torch.distributed

from torchdesc._cli.options import UsageError

_PATIENCE = datetime.timedelta(days=20)


def rank_and_count() -> tuple[int, int]:
    rank, count = os.environ.get("RANK", "0"), os.environ.get("WORLD_SIZE", "1") if "RANK" in os.environ else "1"
    if not (rank.isdecimal() and count.isdecimal() and int(rank) < int(count)):
        raise UsageError(f"RANK must be an integer from 0 to WORLD_SIZE - 1, got {rank!r} and {count!r}")
    return int(rank), int(count)


@contextlib.contextmanager
def finishing_together(rank: int, count: int) -> Iterator[None]:
    """``torchrun`` kills every rank once one exits with a failure, so each waits for the others to finish."""
    if count == 1 or not torch.distributed.is_torchelastic_launched():
        yield
        return
    store = next(torch.distributed.rendezvous("env://", timeout=_PATIENCE))[0]
    keys = [f"torchdesc/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{other}" for other in range(count)]
    yield
    store.set(keys[rank], "done")
    # The rank that holds the store may leave as soon as the last key is set.
    with contextlib.suppress(torch.distributed.DistNetworkError):
        store.wait(keys, _PATIENCE)

"""Sharing the work under ``torchrun``."""

import contextlib
import datetime
import hashlib
import os
import secrets
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch.distributed

from torchdesc._cli.options import UsageError

_PATIENCE = datetime.timedelta(days=20)


def rank_and_count() -> tuple[int, int]:
    rank, count = os.environ.get("RANK", "0"), os.environ.get("WORLD_SIZE", "1") if "RANK" in os.environ else "1"
    if not (rank.isdecimal() and count.isdecimal() and int(rank) < int(count)):
        raise UsageError(f"RANK must be an integer from 0 to WORLD_SIZE - 1, got {rank!r} and {count!r}")
    return int(rank), int(count)


def announce_share(rank: int, count: int, share: str) -> str:
    """Prints which share of the work this rank takes, and returns the rank's label for later messages.

    Even a quiet run prints it, because ``RANK`` and ``WORLD_SIZE`` may be left over from a cluster job.
    """
    if count == 1:
        return ""
    print(f"torchdesc: RANK={rank} and WORLD_SIZE={count}, so this run takes only {share}", file=sys.stderr)
    return f"rank {rank} of {count}: "


def _wait_for_all(store: Any, rank: int, count: int) -> None:
    """The store outlives restarts, which each node counts for itself, so no key can name the present attempt.

    Instead each rank that is done posts a fresh token, and then a digest of all the tokens that it sees. The digests
    agree only when none of them is left from an earlier attempt.
    """
    tokens, digests = ([f"torchdesc/{kind}/{other}" for other in range(count)] for kind in ("token", "digest"))
    store.set(tokens[rank], secrets.token_hex())
    while True:
        store.wait(tokens, _PATIENCE)
        own = hashlib.sha256(b"".join(store.multi_get(tokens))).digest()
        store.set(digests[rank], own)
        if store.check(digests) and set(store.multi_get(digests)) == {own}:
            return
        time.sleep(0.2)


@contextlib.contextmanager
def finishing_together(rank: int, count: int) -> Iterator[bool]:
    """``torchrun`` kills every rank once one exits with a failure, so there each waits for the others.

    Gives whether this one will wait.
    """
    if count == 1 or not torch.distributed.is_torchelastic_launched():
        yield False
        return
    store = next(torch.distributed.rendezvous("env://", timeout=_PATIENCE))[0]
    yield True
    # The rank that holds the store may leave as soon as it has seen all agree.
    with contextlib.suppress(torch.distributed.DistNetworkError):
        _wait_for_all(store, rank, count)

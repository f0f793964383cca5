"""Holds the machine to small kernels whose results and counts are known: python -m gpu_model.self_test"""

import collections
from typing import Any

import torch
import triton
import triton.language as tl

from gpu_model.machine import KernelFault, Machine


@triton.jit
def _add(x, y, out, count, stride, BLOCK: tl.constexpr):
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out + index, tl.load(x + index * stride, index < count) + tl.load(y + index, index < count), index < count)


@triton.jit
def _rows(x, sums, running, softmax, WIDTH: tl.constexpr):
    index = tl.program_id(0) * WIDTH + tl.arange(0, WIDTH)
    values = tl.load(x + index)
    powers = tl.exp(values - tl.max(values))
    tl.store(sums + tl.program_id(0), tl.sum(values))
    tl.store(running + index, tl.cumsum(values.to(tl.int32), 0))
    tl.store(softmax + index, powers / tl.sum(powers))


@triton.jit
def _product(x, y, out, PRECISION: tl.constexpr):
    index = tl.arange(0, 32)[:, None] * 32 + tl.arange(0, 32)[None, :]
    tl.store(out + index, tl.dot(tl.load(x + index), tl.load(y + index), input_precision=PRECISION))


@triton.jit
def _count(labels, atomically, at_once):
    label = tl.load(labels + tl.arange(0, 128))
    tl.atomic_add(atomically + label, 1, sem="relaxed")
    tl.store(at_once + tl.arange(0, 32), tl.histogram(label, 32))


@triton.jit
def _divide(x, y, out):
    index = tl.arange(0, 128)
    tl.store(out + index, tl.sum(tl.load(x + index) // tl.load(y + index)) + tl.load(x + index) % tl.load(y + index))


@triton.jit
def _repeat(x, times):
    value = tl.load(x + tl.arange(0, 128))
    for _ in range(times):
        value = tl.fma(value, value, value)
    tl.store(x + tl.arange(0, 128), value)


@triton.jit
def _mirror(scratch, out, BARRIER: tl.constexpr):
    index = tl.arange(0, 128)
    tl.store(scratch + index, index)
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + index, tl.load(scratch + 127 - index))


def self_test() -> None:
    """Holds the machine to small kernels whose results and counts are known."""

    def counts(kernel: Any, blocks: int, *arguments: Any, **settings: Any) -> collections.Counter[str]:
        with Machine(**settings) as machine:
            kernel[(blocks,)](*arguments)
        return machine.launches[0].counts

    def refuses(error: type[Exception], words: str, *launch: Any) -> bool:
        try:
            counts(*launch)
        except error as raised:
            return words in str(raised)
        return False

    def integers(size: Any, high: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
        return torch.randint(high, size, generator=generator, dtype=dtype)

    generator = torch.Generator().manual_seed(0)
    x, y, out = torch.randn(8192, generator=generator), torch.randn(1024, generator=generator), torch.zeros(1024)
    for count, stride, sectors, block in ((1024, 1, 256, 512), (1000, 1, 250, 128), (1000, 8, 1125, 128)):
        found = counts(_add, 1024 // block, x, y, out.zero_(), count, stride, block)
        assert torch.equal(out[:count], (x[::stride][:1024] + y)[:count]) and not out[count:].any()
        assert (found["load_sectors"], found["store_sectors"]) == (sectors, count // 8)
        assert found["distinct_sectors"] == found["l2"] == sectors + count // 8
    assert refuses(KernelFault, "outside the arguments", _add, 8, x, y, out, 1000, 10**6, 128)

    rows, sums, running, softmax = 4 * x.view(8, 1024), torch.empty(8), integers((8, 1024), 1), torch.empty(8, 1024)
    found = counts(_rows, 8, rows, sums, running, softmax, 1024)
    assert torch.allclose(sums, rows.sum(1), atol=1e-3) and torch.equal(running, rows.int().cumsum(1).int())
    assert torch.allclose(softmax, rows.softmax(1), rtol=1e-5, atol=0)
    assert found["special"] == 8 * 4 * (8 + 8 + 1)  # A thread has eight conversions and powers, and a reciprocal.
    exact = softmax.clone()
    counts(_rows, 8, rows, sums, running, softmax, 1024, ulps=2, reverse=True)
    assert not torch.equal(softmax, exact) and torch.allclose(softmax, exact, rtol=2e-6, atol=0)

    found = counts(_product, 1, x, y, out, "ieee")
    assert torch.allclose(out.view(32, 32), x[:1024].view(32, 32) @ y.view(32, 32), atol=1e-4)
    assert 32**3 // 32 <= found["fma"] <= 1.1 * 32**3 // 32
    assert refuses(NotImplementedError, "mma.sync", _product, 1, x, y, out, "tf32")

    passes = []
    for labels, sectors, collisions in ((torch.arange(128) % 32, 16, 0), (torch.full((128,), 5), 4, 124)):
        atomically, at_once = integers((32,), 1), integers((32,), 1)
        found = counts(_count, 1, labels.int(), atomically, at_once)
        assert atomically.tolist() == at_once.tolist() == labels.bincount(minlength=32).tolist()
        assert (found["atomic_lanes"], found["atomic_sectors"], found["collisions"]) == (128, sectors, collisions)
        assert found["hottest_sector"] == (128 if collisions else 4)
        passes.append(found["l1"])
    assert passes[1] - passes[0] == 4 * 31  # Equal labels meet in one bank.

    # Lanes part ways here, since those with small operands divide in 32 bits.
    large, small = integers((128,), 2**50, torch.int64) >> integers((128,), 40), integers((128,), 99, torch.int64) + 1
    counts(_divide, 1, large, small, results := torch.empty_like(large))
    assert torch.equal(results, (large // small).sum() + large % small)

    short, long = (counts(_repeat, 1, torch.zeros(128), times) for times in (800, 1600))
    assert long["fma"] - short["fma"] == 4 * 800 and long["longest_block"] - short["longest_block"] >= 4 * 800

    for barrier in (True, False):
        forth, back = integers((128,), 1), integers((128,), 1)
        counts(_mirror, 1, integers((128,), 1), forth, barrier)
        counts(_mirror, 1, integers((128,), 1), back, barrier, reverse=True)
        assert torch.equal(forth, back) == (forth.tolist() == list(range(128))[::-1]) == barrier


if __name__ == "__main__":
    self_test()
    print("The machine passes its test.")

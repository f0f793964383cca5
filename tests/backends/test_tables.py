"""Constant tables, as CUDA graphs and ``torch.compile(mode="reduce-overhead")`` need them."""

import threading
from unittest import mock

import pytest
import torch

import torchdesc as td
from tests.contract.layers import assert_same
from torchdesc._types import tables


def test_a_device_s_table_is_allocated_outside_the_calling_thread_and_so_outside_its_pool(monkeypatch):
    threads = []

    def copied(*arguments, right=tables._copied):
        threads.append(threading.current_thread())
        return right(*arguments)

    monkeypatch.setattr(tables, "_copied", copied)
    monkeypatch.setattr(tables, "_real", {})
    first, second = [tables.constant((1.0, 2.0), torch.empty(1, device="meta")) for _ in range(2)]
    assert first is second and first.is_meta
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_the_least_recently_used_table_goes_first(monkeypatch):
    monkeypatch.setattr(tables, "_real", {})
    monkeypatch.setattr(tables, "_MAX_TABLES", 3)
    like = torch.empty(1)
    kept, dropped = tables.constant((0.5,), like), tables.constant((1.5,), like)
    for value in range(9):
        tables.constant((value,), like)
        assert tables.constant((0.5,), like) is kept
    assert len(tables._real) == 3 and tables.constant((1.5,), like) is not dropped


def test_a_table_is_kept_for_each_stream_and_for_a_graph(monkeypatch):
    entry = tables._Entry((), mock.Mock(), set())
    streams = [mock.Mock(cuda_stream=index) for index in (1, 2, 1)]
    monkeypatch.setattr(tables, "_captured", {})
    monkeypatch.setattr(torch.cuda, "current_stream", mock.Mock(side_effect=streams))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", mock.Mock(side_effect=[False] * 3 + [True]))
    for _ in range(4):
        tables._keep_for_its_readers(entry)
    assert entry.table.record_stream.call_args_list == [mock.call(stream) for stream in streams[:2]]
    assert list(tables._captured.values()) == [entry.table]


MODULES = {
    "hard LIOP": lambda other: td.LIOPDescriptor(radius=6 + other / 100),
    "soft LIOP": lambda other: td.LIOPDescriptor(radius=6 + other / 100, binning="soft"),
    "order patterns": lambda other: td.OrderPatternHistogram(4, 1, rotation_invariant=other, binning="soft"),
    "LBP": lambda other: td.LBPHistogram(6 + other, mapping="ri"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_a_compiled_module_takes_no_table_as_an_input_and_never_another_module_s(name):
    patches, inputs = torch.rand(2, 1, 41, 41), []

    def compiler(graph, examples):
        inputs.append([value.shape for value in examples if torch.is_tensor(value)])
        return graph

    torch.compiler.reset()
    for module in (MODULES[name](False), MODULES[name](True)):
        assert_same(torch.compile(module, backend=compiler, fullgraph=True, dynamic=False)(patches), module(patches))
    assert inputs == [[patches.shape]] * 2

"""The parts of `make tpu` and `make gpu` that need neither compiler."""

import os
import socket

import pytest

from benchmarks.accelerators import chips, compiler, isolation, table
from benchmarks.accelerators.cases import Budget, Case, Result, combined, tpu_budget
from benchmarks.accelerators.compiler import Compiled, Estimate

# 1,000 cycles a second, and one tile of memory.
CHIP = chips.Tpu("toy", memory_bytes=500, memory_bytes_per_second=4096, cycles_per_second=1000)
PROGRAM = """
%pick (p: f32[9], i: s32[6]) -> f32[6] {
  ROOT %gather.1 = f32[6]{0} gather(%p, %i), offset_dims={}, slice_sizes={1}
}

%until_done (state: (pred[])) -> pred[] {
  ROOT %flag = pred[] get-tuple-element(%state), index=0
}

%inner (state: (pred[])) -> (pred[]) {
  %sum = f32[8]{0:T(128)} add(%a, %b), backend_config={"window_config":{"estimated_cycles":"500"}}
}

%below_five (state: (s32[])) -> pred[] {
  %five = s32[]{:T(128)} constant(5), backend_config={}
  %counter = s32[] get-tuple-element(%state), index=0
  ROOT %lt = pred[] compare(%counter, %five), direction=LT
}

%outer (state: (s32[])) -> (s32[]) {
  %picked = f32[6]{0} fusion(%p, %i), kind=kCustom, calls=%pick
  %loop.2 = (pred[]) while(%state), condition=%until_done, body=%inner
}

ENTRY %main (x: f32[32,16]) -> f32[32,16] {
  %x = f32[32,16]{1,0:T(8,128)} parameter(0)
  %loop.1 = (s32[]) while(%start), condition=%below_five, body=%outer
  ROOT %sorted = f32[32,16]{1,0:T(8,128)} sort(%x), dimensions={1}, to_apply=%less
}
"""
GPU_PROGRAM = """
%update (all: f32[9,4], one: f32[1,4], at: s32[]) -> f32[9,4] {
  %one = f32[1,4]{1,0} parameter(1)
  ROOT %put = f32[9,4]{1,0} dynamic-update-slice(%all, %one, %at, %at)
}

%unknown (state: (s32[])) -> pred[] {
  ROOT %flag = pred[] get-tuple-element(%state), index=0
}

%body (state: (s32[])) -> (s32[]) {
  %dot = (f32[1,4]{1,0}, s8[4096]{0}) custom-call(%a, %b), custom_call_target="__cublas$gemm"
  %stored = f32[9,4]{1,0} fusion(%all, %dot, %at), kind=kLoop, calls=%update
}

ENTRY %main (x: f32[8]) -> f32[2,50] {
  %loop = (s32[]) while(%start), condition=%unknown, body=%body, {"known_trip_count":{"n":"9"}}
  %spectrum = c64[5]{0} fft(%x), fft_type=RFFT, fft_length={8}
  ROOT %sorted = f32[2,50]{1,0} custom-call(%y), custom_call_target="__cub$DeviceRadixSort"
}
"""


@pytest.mark.parametrize("chip", [CHIP, chips.T4], ids=["tpu", "gpu"])
def test_no_compiler_is_loaded_within_reach_of_a_network(monkeypatch, chip):
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setattr(chips.topologies, "get_topology_desc", None)
    before = dict(os.environ)
    with pytest.raises(isolation.NotIsolatedError, match=r"eth0.*unshare -n"):
        _ = chip.device
    assert os.environ == before


def test_steps_count_once_for_each_trip_of_their_loops():
    found = compiler.estimate(CHIP, Compiled(PROGRAM, 77, 300, 100), assumed_trips=(3,))
    gathers, sums, sort = 5 * 6, 5 * 3 * 0.5, 4 * 2 * (32 * 16 * 4) / 4096
    loop_tests = 5 * 2 / 4096
    assert found == Estimate(
        seconds=gathers + sums + sort + loop_tests,
        operations=5 + 5 + 15 + 1,
        written_bytes=5 + 5 * 24 + 15 * 32 + 2048,
        temporary_bytes=100,
        memory_bytes=400,
        loop_trips=5 + 15,
        scalar_gathers=30,
        longest_sort=16,
    )
    with pytest.raises(ValueError, match=r"trips of loop\.2 depend on the data"):
        compiler.estimate(CHIP, Compiled(PROGRAM, 77, 300, 100))


def test_a_gpu_writes_neither_a_workspace_nor_all_that_it_updates():
    found = compiler.estimate(chips.T4, Compiled(GPU_PROGRAM, None, 0, 0))
    assert found == Estimate(
        operations=9 * 2 + 2, written_bytes=9 * 32 + 40 + 400, loop_trips=9, ffts=1, longest_sort=50
    )


@pytest.mark.parametrize(
    ("figures", "ratio", "complaint"),
    [
        ({"seconds": 0.002, "memory_bytes": 500, "operations": 7}, 2.5, None),
        ({"seconds": 0.003}, 2.5, "3 milliseconds, past 2"),
        ({}, 2.6, "2.6 times its peer's bytes"),
        ({}, None, "a loop hides"),
        ({"memory_bytes": 501}, 2.5, "501 bytes of memory"),
        ({"scalar_gathers": 1}, 2.5, "1 scalar gathers"),
        ({"longest_sort": 4096}, 2.5, "4096 values in a sort"),
        ({"operations": 8}, 2.5, "8 operations"),
        ({"written_bytes": 9}, 2.5, "9 bytes written"),
        ({"temporary_bytes": 10}, 2.5, "10 bytes of temporary memory"),
        ({"loop_trips": 1}, 2.5, "1 loop trips"),
        ({"ffts": 1}, 2.5, "1 FFTs"),
    ],
)
def test_each_bound_of_a_budget_can_fail(figures, ratio, complaint):
    budget = tpu_budget(2)._replace(
        bytes_ratio=2.5, operations=7, written_bytes=8, temporary_bytes=9, loop_trips=0, ffts=0
    )
    excesses = list(Result(Case("case", (), budget), CHIP, Estimate(**figures), ratio).excesses())
    assert [complaint in excess for excess in excesses] == ([True] if complaint else [])


def test_calls_add_up_in_work_and_not_in_memory():
    first = Estimate(1, 10, operations=2, memory_bytes=70, longest_sort=8)
    second = Estimate(2, 5, written_bytes=3, memory_bytes=90)
    wanted = Estimate(5, 35, operations=6, written_bytes=3, memory_bytes=90, longest_sort=8)
    assert combined([(first, 3), (second, 1)]) == wanted


def test_the_gpus_page_has_counts_for_each_chip_and_no_times(monkeypatch):
    monkeypatch.setattr(chips.metadata, "version", lambda name: "1")
    case, gpus = Case("scan", (), Budget()), [chips.T4, chips.A100]
    results = [
        Result(case, chip, Estimate(operations=operations, written_bytes=2500), None)
        for chip, operations in zip(gpus, (1200, 7), strict=True)
    ]
    page = table.page([table.Section("search", "Scans.", True, results)], gpus)
    cells = [cell.strip() for cell in page.splitlines()[-1].split("|")]
    assert list(filter(None, cells)) == ["scan", "1,200 / 7", "2.5 kB"]
    assert "time" not in page

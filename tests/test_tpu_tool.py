"""The parts of `make tpu` that need no libtpu: its guard, its reader of programs, its budgets."""

import os
import socket

import pytest

from benchmarks.tpu import compiler, isolation
from benchmarks.tpu.cases import Budget, Case, Result, combined
from benchmarks.tpu.compiler import Chip, Compiled, Estimate

# 1,000 cycles a second, and one tile of memory.
CHIP = Chip("toy", memory_bytes=500, memory_bytes_per_second=4096, cycles_per_second=1000)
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


def test_libtpu_is_not_loaded_within_reach_of_a_network(monkeypatch):
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setattr(compiler.topologies, "get_topology_desc", lambda *_: pytest.fail("loaded"))
    before = dict(os.environ)
    with pytest.raises(isolation.NotIsolatedError, match=r"eth0.*unshare -n"):
        _ = CHIP.device
    assert os.environ == before


def test_steps_count_once_for_each_trip_of_their_loops():
    found = compiler.estimate(CHIP, Compiled(PROGRAM, 77, 400), assumed_trips=(3,))
    gathers, sums, sort = 5 * 6, 5 * 3 * 0.5, 4 * 2 * (32 * 16 * 4) / 4096
    loop_tests = 5 * 2 / 4096
    seconds = gathers + sums + sort + loop_tests
    assert found == Estimate(seconds, None, 400, scalar_gathers=30, longest_sort=16)
    with pytest.raises(ValueError, match=r"loop\.2 needs an assumed trip count"):
        compiler.estimate(CHIP, Compiled(PROGRAM, 77, 400))


@pytest.mark.parametrize(
    ("estimate", "ratio", "complaint"),
    [
        (Estimate(0.002, 10, 500, 0, 0), 2.5, None),
        (Estimate(0.003, 10, 500, 0, 0), 2.5, "3 milliseconds, past 2"),
        (Estimate(0.002, 10, 500, 0, 0), 2.6, "2.6 times its peer's bytes"),
        (Estimate(0.002, None, 500, 0, 0), None, "a loop hides"),
        (Estimate(0.002, 10, 501, 0, 0), 2.5, "501 bytes of memory"),
        (Estimate(0.002, 10, 500, 1, 0), 2.5, "1 scalar gathers"),
        (Estimate(0.002, 10, 500, 0, 4096), 2.5, "4096 values in a sort"),
    ],
)
def test_each_bound_of_a_budget_can_fail(estimate, ratio, complaint):
    case = Case("case", (), Budget(milliseconds=2, bytes_ratio=2.5))
    excesses = list(Result(case, CHIP, estimate, ratio).excesses())
    assert [complaint in excess for excess in excesses] == ([True] if complaint else [])


def test_calls_add_up_in_time_and_not_in_memory():
    calls = [(Estimate(1, 10, 70, 0, 8), 3), (Estimate(2, 5, 90, 4, 0), 1)]
    assert combined(calls) == Estimate(5, 35, 90, 4, 8)

"""The estimates of the time left."""

import time
from unittest import mock

import jax
import pytest

from sh_jax.experiments.cells import Cell, Job
from sh_jax.experiments.forecast import Forecast, Stopwatch
from sh_jax.experiments.schedule import Chunk


def chunks_of(task, job_cost, repetitions):
    cell = Cell(task, "random")
    runner = mock.Mock(cell=cell, job_cost=1e20 * job_cost)
    return [Chunk(None, runner, [Job(cell, number)], 1) for number in range(repetitions)]


def test_the_first_table_is_forecast_apart_from_the_end():
    small, large, other = chunks_of("a", 1, 10), chunks_of("a", 4, 10), chunks_of("b", 100, 10)
    forecast = Forecast(small + large + other)
    assert forecast.seconds_left() is None
    forecast.finish(small[0], 2)
    assert forecast.is_rough
    assert forecast.seconds_left() == pytest.approx((8 + 200, 9 * 2 + 10 * 8 + 10 * 200))
    forecast.finish(other[0], 30)  # Which says nothing of the first task's pace.
    assert not forecast.is_rough
    assert forecast.seconds_left() == pytest.approx((8, 9 * 2 + 10 * 8 + 9 * 30))
    forecast.finish(large[0], 5)
    assert not forecast.in_first_round


def test_tracing_and_compiling_are_not_counted(monkeypatch):
    now = [1000.0]
    monkeypatch.setattr(time, "time", lambda: now[0])

    def slow_to_trace(inner, x):
        now[0] += 60
        return inner(x)

    inner = jax.jit(lambda x: slow_to_trace(abs, x))
    with Stopwatch().running() as stopwatch:
        jax.jit(lambda x: slow_to_trace(inner, x))(1.0)
        now[0] += 7
    assert now[0] == 1127
    assert stopwatch.seconds == pytest.approx(7)

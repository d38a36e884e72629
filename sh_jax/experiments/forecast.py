"""How long the rest of a sweep will take, judged by the chunks that have run."""

import collections
import contextlib
import functools
import time
from collections.abc import Iterable, Iterator

import jax

from sh_jax.experiments.runner import Runner
from sh_jax.experiments.schedule import Chunk

_CHUNK_COST = 2e9  # What the smallest chunk takes, in the units of `job_cost`.
_open_stopwatches: list["Stopwatch"] = []


class Stopwatch:
    """The time of some work, less what JAX spent on tracing and compiling it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.compiling: list[tuple[float, float]] = []  # They nest, as traces do.

    @contextlib.contextmanager
    def running(self) -> Iterator["Stopwatch"]:
        """Sets `seconds` when it ends."""
        _listen()
        _open_stopwatches.append(self)
        start = time.time()  # The clock of JAX's events.
        try:
            yield self
        finally:
            _open_stopwatches.remove(self)
        self.seconds = max(0.0, time.time() - start - _covered(self.compiling))


@functools.cache
def _listen() -> None:
    """Once and for good: JAX 0.7.2 has no public way to remove a listener."""

    def note(event: str, start: float, end: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            for stopwatch in _open_stopwatches:
                stopwatch.compiling.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)  # type: ignore[arg-type]


def _covered(spans: Iterable[tuple[float, float]]) -> float:
    """The length of their union."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


class Forecast:
    """A runner that has run is taken to keep its pace. Others are judged by their `job_cost`."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._first_round: collections.Counter[Runner] = collections.Counter()
        self._later: collections.Counter[Runner] = collections.Counter()
        self._costs: dict[Runner, float] = {}
        self._times: dict[Runner, tuple[float, int]] = {}  # The seconds of so many chunks.
        for chunk in chunks:
            self._left(chunk)[chunk.runner] += 1
            self._costs[chunk.runner] = _CHUNK_COST + chunk.runner.job_cost * chunk.width

    def finish(self, chunk: Chunk, seconds: float) -> None:
        """Takes note of a chunk's time."""
        self._left(chunk)[chunk.runner] -= 1
        total, count = self._times.get(chunk.runner, (0.0, 0))
        self._times[chunk.runner] = total + seconds, count + 1

    @property
    def in_first_round(self) -> bool:
        """Whether some table still has a gap."""
        return self._first_round.total() > 0

    @property
    def is_rough(self) -> bool:
        """Whether a task is still to be timed at all."""
        timed = {runner.cell.task for runner in self._times}
        return any(runner.cell.task not in timed for runner in self._costs)

    def seconds_left(self) -> tuple[float, float] | None:
        """To the end of the first round, and to the very end. None before any chunk has run."""
        if not self._times:
            return None
        paces = {task: self._pace(task) for task in {runner.cell.task for runner in self._costs}}

        def seconds(runner: Runner) -> float:
            total, count = self._times.get(runner, (0.0, 0))
            return total / count if count else self._costs[runner] * paces[runner.cell.task]

        first, later = (
            sum(count * seconds(runner) for runner, count in left.items())
            for left in (self._first_round, self._later)
        )
        return first, first + later

    def _pace(self, task: str) -> float:
        """The seconds for a unit of cost, in this task if it has been timed."""
        timed = [runner for runner in self._times if runner.cell.task == task] or [*self._times]
        seconds = sum(self._times[runner][0] for runner in timed)
        return seconds / sum(self._costs[runner] * self._times[runner][1] for runner in timed)

    def _left(self, chunk: Chunk) -> collections.Counter[Runner]:
        return self._later if chunk.round else self._first_round

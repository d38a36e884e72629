"""Search that visits a part of the corpus: each index at its fastest for a recall of 0.95."""

import bisect
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import sh_jax as sh
from benchmarks import engines
from benchmarks.engines import MOST_RESCORED, RESCORED, Dial, Failure
from benchmarks.harness import Point, Row, duration, seconds_of, settle, take_turns
from benchmarks.index import Goal
from benchmarks.tasks import Data, Task

_RECALL = 0.95
_FIRST_EFFORT = 16
_LEAST_DRAWN_RECALL = 0.7
_CURVE = (1 / 8, 1 / 4, 1 / 2, 1, 3 / 2, 5 / 2)  # Efforts to draw, relative to the chosen one.
_BATCH, _ALONE = "a batch", "a lone query"
_BUILD_GOAL = Goal(2, 5)
_IVF_GOALS = {_BATCH: Goal(3), _ALONE: Goal(1.5, 4)}
_OURS = "sh_jax"


class Peer(NamedTuple):
    """How to build a peer, and what we ask of ourselves beside it, in a batch and alone."""

    build: Callable[[np.ndarray], Sequence[Dial]]
    goals: Mapping[str, Goal]


_PEERS = {
    "FAISS IVF-PQ": Peer(engines.faiss_ivf, _IVF_GOALS),
    "rabitqlib IVF, raw": Peer(lambda corpus: engines.rabitq_ivf(corpus, 32), _IVF_GOALS),
    "rabitqlib IVF, 5-bit": Peer(lambda corpus: engines.rabitq_ivf(corpus, 5), _IVF_GOALS),
    "ScaNN": Peer(engines.scann_soar, {}),
    "SymphonyQG": Peer(engines.symphony_qg, {_BATCH: Goal(aim=1)}),
}


class Setting(NamedTuple):
    """A dial at one effort, with the recall that it has there."""

    dial: Dial
    effort: int
    recall: float

    def ask(self, task: Task, mode: str) -> None:
        """The work that is timed."""
        search = self.dial.at(self.effort)
        if mode == _BATCH:
            search(task.queries)
        else:
            engines.one_by_one(search, task)()


class Timing(NamedTuple):
    """A setting, and its seconds for each query."""

    setting: Setting
    seconds: float

    def describe(self) -> str:
        """For a table's cell."""
        dial, effort, recall = self.setting
        return f"{duration(self.seconds)} at {recall:.3f} ({dial.label.format(effort)})"


def at_equal_recall(data: Data) -> Iterator[Row | Point]:
    """Building, then a batch and lone queries, then queries from another source."""
    task = data.sentences()
    index, our_seconds = engines.timed(lambda: engines.our_cells(task.corpus))
    yield _default_probes(task, index)
    dials: dict[str, Sequence[Dial] | Failure] = {_OURS: [engines.our_dial(index, RESCORED)]}
    for name, peer in _PEERS.items():
        built = engines.attempt(
            functools.partial(engines.timed, functools.partial(peer.build, task.corpus))
        )
        if isinstance(built, Failure):
            dials[name], cell, ratio = built, built.reason, None
        else:
            dials[name], seconds = built
            cell, ratio = duration(seconds), seconds / our_seconds
        yield Row(
            task.title, "build", duration(our_seconds), f"{name}: {cell}", ratio, *_BUILD_GOAL
        )

    settings = _settings(task, dials)
    for mode in (_BATCH, _ALONE):
        timings = _fastest(task, mode, settings)
        yield from _rows(task, mode, timings, has_goals=True)
        for name, timing in timings.items():
            if isinstance(timing, Timing):
                yield from _curve(task, mode, name, timing.setting)
    megabytes = engines.file_bytes(lambda path: sh.save(path, index)) / 1e6
    size = f"{megabytes:.0f} MB, of which {task.corpus.nbytes / 1e6:.0f} MB are the kept vectors"
    yield Row(task.title, "the file, with basis and centres", size)

    other = data.with_other_queries(task)
    yield _default_probes(other, index)
    # Codes rank less well for such queries, so every index takes its longest shortlist.
    dials = {name: own if isinstance(own, Failure) else own[-1:] for name, own in dials.items()}
    dials[_OURS] = [engines.our_dial(index, MOST_RESCORED)]
    timings = _fastest(other, _BATCH, _settings(other, dials))
    yield from _rows(other, _BATCH, timings, has_goals=False)


def least_effort(recall_at: Callable[[int], float], goal: float, most_effort: int) -> int | None:
    """The least effort that reaches the goal, by doubling and then halving; None if none does."""
    too_little, enough = 0, min(_FIRST_EFFORT, most_effort)
    while recall_at(enough) < goal:
        if enough == most_effort:
            return None
        too_little, enough = enough, min(2 * enough, most_effort)
    return bisect.bisect_left(range(enough), goal, lo=too_little + 1, key=recall_at)


def _default_probes(task: Task, index: sh.Index) -> Row:
    default = task.recall(engines.our_search(index)(task.queries))
    everything = task.recall(engines.our_search(index, max(1, index.cells))(task.queries))
    cell = f"{default:.3f} with {index.probes} of {index.cells} cells; {everything:.3f} with all"
    return Row(task.title, "recall at the default probes", cell)


def _recall_at(task: Task, dial: Dial, effort: int) -> float:
    return task.recall(dial.at(effort)(task.queries))


def _settings(
    task: Task, dials: Mapping[str, Sequence[Dial] | Failure]
) -> dict[str, list[Setting] | Failure]:
    """For each index, the least effort on each of its dials that reaches the recall."""
    settings: dict[str, list[Setting] | Failure] = {}
    for name, own_dials in dials.items():
        if isinstance(own_dials, Failure):
            settings[name] = own_dials
        else:
            settings[name] = engines.attempt(functools.partial(_reaching, task, name, own_dials))
    return settings


def _reaching(task: Task, name: str, dials: Sequence[Dial]) -> list[Setting] | Failure:
    settings, best_recall = [], 0.0
    for dial in dials:
        recall_at = functools.cache(functools.partial(_recall_at, task, dial))
        effort = least_effort(recall_at, _RECALL, dial.most_effort)
        if effort is None:
            best_recall = max(best_recall, recall_at(dial.most_effort))
            continue
        engines.require_same_alone(dial.at(effort), task, name)
        settings.append(Setting(dial, effort, recall_at(effort)))
    return settings or Failure(f"reaches only {best_recall:.3f}")


def _fastest(
    task: Task, mode: str, settings: Mapping[str, list[Setting] | Failure]
) -> dict[str, Timing | Failure]:
    """Every setting of every index takes its turn, and each index keeps its best."""
    contenders = {
        f"{name} {setting.dial.label}": functools.partial(setting.ask, task, mode)
        for name, own_settings in settings.items()
        if not isinstance(own_settings, Failure)
        for setting in own_settings
    }
    times = take_turns(contenders)
    fastest: dict[str, Timing | Failure] = {}
    for name, own_settings in settings.items():
        if isinstance(own_settings, Failure):
            fastest[name] = own_settings
            continue
        timings = [
            Timing(setting, times[f"{name} {setting.dial.label}"] / len(task.queries))
            for setting in own_settings
        ]
        fastest[name] = min(timings, key=lambda timing: timing.seconds)
    return fastest


def _rows(
    task: Task, mode: str, timings: Mapping[str, Timing | Failure], has_goals: bool
) -> Iterator[Row]:
    cells = {
        name: timing.reason if isinstance(timing, Failure) else timing.describe()
        for name, timing in timings.items()
    }
    ours = timings[_OURS]
    for name, peer in _PEERS.items():
        theirs, ratio = timings[name], None
        if isinstance(theirs, Timing):
            ratio = theirs.seconds / ours.seconds if isinstance(ours, Timing) else 0
        goal = peer.goals.get(mode, Goal()) if has_goals else Goal()
        yield Row(task.title, mode, cells[_OURS], f"{name}: {cells[name]}", ratio, *goal)


def _curve(task: Task, mode: str, name: str, chosen: Setting) -> Iterator[Point]:
    dial = chosen.dial
    efforts = {min(max(1, round(chosen.effort * step)), dial.most_effort) for step in _CURVE}
    settle()
    for effort in sorted(efforts):
        recall = _recall_at(task, dial, effort)
        if recall < _LEAST_DRAWN_RECALL:
            continue
        ask = functools.partial(Setting(dial, effort, recall).ask, task, mode)
        seconds = min(seconds_of(ask) for _ in range(2 if mode == _BATCH else 1))
        yield Point("speed", mode, name, recall, len(task.queries) / seconds)

"""What is left to run, cut into chunks and put in breadth-first order."""

import collections
import math
import statistics
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from sh_jax.experiments.angles import AnglesRunner
from sh_jax.experiments.cells import Cell, Job, cells_of
from sh_jax.experiments.knn import KnnRunner
from sh_jax.experiments.network import NetworkRunner
from sh_jax.experiments.results import Row
from sh_jax.experiments.runner import Context, Runner

_RUNNERS: dict[str, type[Runner]] = {
    "angles": AnglesRunner,
    "knn": KnnRunner,
    "network": NetworkRunner,
}
_ACCELERATOR_WIDTH = 256
_COMPILE_COST = 5e10  # For each cell, in the units of a runner's job_cost.


class Chunk(NamedTuple):
    """Jobs that run at once, `width` to a device."""

    runner: Runner
    jobs: list[Job]
    width: int

    @property
    def log(self) -> str:
        """The file that takes the results."""
        job = self.jobs[0]
        return "tuning" if job.tuning else "angles" if job.cell.task == "angles" else "results"


def plan(context: Context, rows: dict[str, list[Row]]) -> list[Chunk]:
    """The chunks that `rows` still lack, in rounds that each double the repetitions."""
    config, cluster = context.config, context.cluster
    done = {Job(row.cell, row.repetition) for row in rows["results"] + rows["angles"]}
    done |= {Job(row.cell, row.repetition, True, row.values[0]) for row in rows["tuning"]}
    memory, devices = cluster.memory(), len(cluster.devices)
    chunks = []
    for task in (task for task in _RUNNERS if task in config.tasks):
        groups = collections.defaultdict(list)
        for cell in cells_of(config, task):
            groups[_RUNNERS[task].program_of(cell)].append(cell)
        for cells in groups.values():
            runner = _RUNNERS[task](context, cells[0])
            phases = _phases(config, cells)
            most = runner.cpu_width if cluster.on_cpu else _ACCELERATOR_WIDTH
            # From all jobs, not the missing ones, so that a resumed sweep needs no new program.
            width = _width(map(len, phases), devices, min(most, memory // runner.job_bytes))
            for phase in phases:
                jobs, size = [job for job in phase if job not in done], width * devices
                starts = range(0, len(jobs), size)
                chunks += [Chunk(runner, jobs[at : at + size], width) for at in starts]
    return sorted(
        chunks, key=lambda c: 0 if c.log == "tuning" else c.jobs[0].repetition.bit_length()
    )


def costs(chunks: list[Chunk]) -> Iterator[int]:
    """Each chunk's share of the time, for the progress bar."""
    compiled: set[Cell] = set()
    for chunk in chunks:
        new = {job.cell for job in chunk.jobs} - compiled
        compiled |= new
        yield round(chunk.runner.job_cost * chunk.width + _COMPILE_COST * len(new))


def _phases(config: ConfigDict, cells: list[Cell]) -> tuple[list[Job], list[Job]]:
    """The learning-rate search and the repetitions proper."""
    searches = cells[0].task == "network" and len(config.learning_rates) > 1
    tuning = [
        Job(cell, repetition, True, rate)
        for cell in cells
        for repetition in range(config.tuning_repetitions if searches else 0)
        for rate in config.learning_rates
    ]
    draws_nothing = cells[0].task == "knn" and not cells[0].bits
    repetitions = range(1 if draws_nothing else config.repetitions)
    return tuning, [Job(cell, repetition) for repetition in repetitions for cell in cells]


def _width(counts: Iterable[int], devices: int, most: int) -> int:
    """The width that wastes least: a chunk pays for its spare places, and for about two more."""
    sizes = list(counts)
    return min(
        range(1, max(most, 1) + 1),
        key=lambda width: (width + 2) * sum(math.ceil(n / (width * devices)) for n in sizes),
    )


def best_rate(tuning: Iterable[Row], cell: Cell) -> float | None:
    """The rate with the lowest mean error, ties to the lowest; never one that diverged."""
    errors: dict[Any, list[Any]] = collections.defaultdict(list)
    for row in tuning:
        if row.cell == cell:
            errors[row.values[0]].append(row.values[2])
    means = ((statistics.fmean(values), rate) for rate, values in errors.items())
    return min((pair for pair in means if not math.isnan(pair[0])), default=(None, None))[1]

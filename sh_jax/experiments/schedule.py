"""What is left to run, cut into chunks and put in breadth-first order."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sh_jax.experiments import tuning
from sh_jax.experiments.cells import Cell, Job, Row
from sh_jax.experiments.runner import Context, Runner
from sh_jax.experiments.tasks import task_named
from sh_jax.experiments.tasks.task import Task


class Chunk(NamedTuple):
    """Jobs that run at once, `width` to a device."""

    task: Task
    runner: Runner
    jobs: list[Job]
    width: int

    @property
    def round(self) -> int:
        """Round 0 fills every table once, and each later one doubles the repetitions."""
        job = self.jobs[0]
        return 0 if job.tuning else job.repetition.bit_length()


def plan(context: Context, rows: Iterable[Row]) -> list[Chunk]:
    """The chunks that `rows` still lack, round by round."""
    cluster = context.cluster
    done = set(map(_job_of, rows))
    memory, devices = cluster.memory(), len(cluster.devices)
    chunks = []
    for task, runner, phases in _groups(context):
        most = runner.cpu_width if cluster.on_cpu else runner.accelerator_width
        # From all jobs, not the missing ones, so that a resumed sweep needs no new program.
        width = _width(map(len, phases), devices, min(most, memory // runner.job_bytes))
        for phase in phases:
            jobs, size = [job for job in phase if job not in done], width * devices
            starts = range(0, len(jobs), size)
            chunks += [Chunk(task, runner, jobs[at : at + size], width) for at in starts]
    return sorted(chunks, key=lambda chunk: chunk.round)


def _job_of(row: Row) -> Job:
    rate = row.metrics[tuning.RATE] if row.tuning else None
    return Job(row.cell, row.repetition, row.tuning, rate)


def _groups(context: Context) -> Iterator[tuple[Task, Runner, tuple[list[Job], list[Job]]]]:
    """Each runner, with its rate search and its repetitions proper. Training comes last."""
    config = context.config
    for task in sorted(map(task_named, config.tasks), key=lambda task: task.trains):
        groups: dict[object, list[Cell]] = collections.defaultdict(list)
        for cell in task.cells(config):
            groups[task.program_of(cell)].append(cell)
        for cells in groups.values():
            runner = task.runner(context, cells[0])
            search = tuning.search_jobs(config, cells) if task.trains else []
            repetitions = range(config.repetitions if runner.is_random else 1)
            yield task, runner, (search, [Job(cell, n) for n in repetitions for cell in cells])


def _width(counts: Iterable[int], devices: int, most: int) -> int:
    """The width that wastes least: a chunk pays for its spare places, and for about two more."""
    sizes = list(counts)
    return min(
        range(1, max(most, 1) + 1),
        key=lambda width: (width + 2) * sum(math.ceil(n / (width * devices)) for n in sizes),
    )

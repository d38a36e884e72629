"""Every program of configs/mnist.py, in the chunks that a sweep on one chip would make."""

import collections
import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.accelerators.cases import Budget, Case, outline
from benchmarks.accelerators.chips import Chip, Gpu
from benchmarks.accelerators.compiler import Program
from configs import mnist
from sh_jax.data.datasets import Dataset
from sh_jax.experiments import cells, schedule
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.knn import KnnRunner, euclidean_mistakes
from sh_jax.experiments.network import NetworkRunner
from sh_jax.experiments.runner import Context

_ROWS = 70_000
_TRAIN_ROWS = 60_000
_DIM = 32 * 32  # A sweep pads the images.
_VECTORS = outline("float32", _ROWS, _DIM)
_LABELS = outline("int32", _ROWS)
_NETWORK_MILLISECONDS = 800_000
_NEIGHBOUR_MILLISECONDS = 100_000
_HASHING_MILLISECONDS = 100_000


class _EmptyChip(Cluster):
    """One chip, with all of its memory free."""

    def __init__(self, chip: Chip) -> None:
        super().__init__([chip.device])
        self._chip = chip

    def memory(self) -> int:
        return self._chip.memory_bytes // 4


def protocol(chip: Chip) -> Iterator[Case]:
    """The paper's whole protocol on MNIST, in float32. A time is that of all calls together."""

    def fitted(case: Case) -> Case:
        if not isinstance(chip, Gpu):
            return case
        return dataclasses.replace(case, budget=Budget(memory_bytes=case.budget.memory_bytes))

    config = mnist.get_config()
    config.precision = "float32"
    vectors = np.broadcast_to(np.float32(0), _VECTORS.shape)
    data = Dataset("", vectors, np.zeros(_ROWS, np.int32), _TRAIN_ROWS, tuple("0123456789"), "")
    chunks = schedule.plan(Context(config, data, _EmptyChip(chip)), collections.defaultdict(list))
    chunk_counts = collections.Counter((chunk.runner, chunk.width) for chunk in chunks)
    for (runner, width), count in chunk_counts.items():
        if isinstance(runner, NetworkRunner):
            yield fitted(_network(runner, width, count))
        elif isinstance(runner, KnnRunner):
            yield fitted(_nearest_neighbour(runner, width, count))
    yield from map(fitted, _hashing(chunks))


def _network(runner: NetworkRunner, width: int, chunks: int) -> Case:
    programs, bits = runner.programs(_TRAIN_ROWS), runner.cell.bits
    keys, rates = outline("uint32", width, 2), outline("float32", width)
    table, calls = _VECTORS, []
    if bits:
        codes = outline("uint8", width, _ROWS, bits // 8)
        table = jax.eval_shape(programs.table, codes, _LABELS)
        calls.append((Program(programs.table, (codes, _LABELS)), chunks))
    weights = jax.eval_shape(programs.start, keys, table)
    epoch = Program(programs.epoch, (weights, keys, outline("uint32"), rates, table, _LABELS))
    calls += [
        (Program(programs.start, (keys, table)), chunks),
        (epoch, chunks * runner.config.epochs),
        (Program(programs.mistakes, (weights, table, _LABELS)), chunks),
    ]
    budget = Budget(
        milliseconds=_NETWORK_MILLISECONDS,
        memory_bytes=2 * runner.cluster.memory(),
        scalar_gathers=0 if bits else width * _TRAIN_ROWS,  # The baseline's labels lie apart.
    )
    name = f"network, {f'k = {bits}' if bits else 'baseline'}"
    return Case(name, tuple(calls), budget, quick=bits == 16)


def _nearest_neighbour(runner: KnnRunner, width: int, chunks: int) -> Case:
    bits, test_rows = runner.cell.bits, _ROWS - _TRAIN_ROWS
    if not bits:
        mistakes = functools.partial(euclidean_mistakes, train_rows=_TRAIN_ROWS)
        budget = Budget(100, scalar_gathers=test_rows)
        return Case.once("1-NN, baseline", Program(mistakes, (_VECTORS, _LABELS)), budget)
    program = Program(runner.mistakes, (outline("uint8", width, _ROWS, bits // 8), _LABELS))
    budget = Budget(
        milliseconds=_NEIGHBOUR_MILLISECONDS,
        memory_bytes=2 * runner.cluster.memory(),
        scalar_gathers=width * test_rows,  # The label of each neighbour.
    )
    return Case(f"1-NN, k = {bits}", ((program, chunks),), budget)


def _hashing(chunks: list[schedule.Chunk]) -> Iterator[Case]:
    """A chunk hashes the data once for each repetition in it, whatever the learning rate."""
    counts: dict[str, collections.Counter[cells.Cell]] = collections.defaultdict(
        collections.Counter
    )
    for chunk in chunks:
        for job in dict.fromkeys(job._replace(rate=None) for job in chunk.jobs if job.cell.bits):
            counts[job.cell.matrix][job.cell._replace(task="")] += 1
    for family, cell_counts in counts.items():
        calls = [
            (
                Program(functools.partial(cells.encode, cell), (outline("uint32", 2), _VECTORS)),
                count,
            )
            for cell, count in cell_counts.items()
        ]
        budget = Budget(_HASHING_MILLISECONDS, longest_sort=_DIM // 4 * (family == "bin_perm"))
        yield Case(f"hashing, {family}, every k", tuple(calls), budget)

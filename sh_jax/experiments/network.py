"""The network task: a classifier trained on hashes, or on raw vectors for the baseline."""

import jax
import numpy as np
from flax.typing import VariableDict

from sh_jax.data.datasets import hold_out
from sh_jax.errors import InputError
from sh_jax.experiments.batches import PackedRows, PlainRows
from sh_jax.experiments.cells import Cell, Job, as_key, encode_jobs
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.runner import Context, Runner, Values, percent
from sh_jax.experiments.training import Classifier, Trainer

_VALIDATION_SHARE = 1 / 6
_CACHE_BYTES = 640 << 10  # Of a core's cache, for the weights, gradients and activations.


class Programs:
    """A trainer's functions, compiled for a chunk. The baseline's jobs all share one table."""

    def __init__(self, cluster: Cluster, trainer: Trainer) -> None:
        def start(key_data: jax.Array, table: jax.Array) -> VariableDict:
            return trainer.start(as_key(key_data), table)

        def epoch(
            weights: VariableDict, key_data: jax.Array, number: jax.Array, *rest: jax.Array
        ) -> VariableDict:
            return trainer.epoch(weights, jax.random.fold_in(as_key(key_data), number), *rest)

        table_axis = 0 if trainer.layout.bits else None
        self.table = cluster.map(trainer.layout.table, (0, None))
        self.start = cluster.map(start, (0, table_axis))
        self.epoch = cluster.map(epoch, (0, 0, None, 0, table_axis, None))
        self.mistakes = cluster.map(trainer.mistakes, (0, table_axis, None))


class NetworkRunner(Runner):
    """Values: the learning rate, the training error, and the test or validation error."""

    def __init__(self, context: Context, cell: Cell) -> None:
        super().__init__(context, cell)
        rows, dim = self.data.vectors.shape
        inputs, hidden = cell.bits or dim, self.config.hidden_units
        step_bytes = 4 * hidden * (2 * inputs + 2 * self.config.batch_size)
        on_tpu = self.cluster.devices[0].platform == "tpu"
        layout = PackedRows if on_tpu and cell.bits else PlainRows
        self._layout = layout(cell.bits, len(self.data.classes))
        table_bytes = rows * (self._layout.bytes_per_row + 32)
        self.job_bytes = table_bytes + 4096 * (inputs + hidden) + 2 * step_bytes
        self.job_cost = self.config.epochs * self.data.train_rows * hidden * (6 * inputs + 450)
        self.cpu_width = min(16, max(1, _CACHE_BYTES // step_bytes))
        self._programs: dict[int, Programs] = {}

    def programs(self, train_rows: int) -> Programs:
        """What trains on the first `train_rows` rows and is judged on all."""
        if train_rows not in self._programs:
            config = self.config
            classes = len(self.data.classes)
            model = Classifier(config.hidden_units, classes, config.init, config.precision)
            trainer = Trainer(model, self._layout, config.batch_size, train_rows)
            self._programs[train_rows] = Programs(self.cluster, trainer)
        return self._programs[train_rows]

    def run(self, jobs: list[Job], width: int) -> list[Values]:
        cluster, mine = self.cluster, self.cluster.mine(jobs, width)
        rows, train_rows = self._rows(jobs[0].tuning)
        programs = self.programs(train_rows)
        labels = cluster.replicate(self.data.labels[rows])
        if self.cell.bits:
            codes = encode_jobs(mine, self.config.seed, self.context.vectors)
            table = programs.table(cluster.scatter(codes[:, rows]), labels)
        else:
            table = cluster.replicate(self.data.vectors[rows])
        init_keys, order_keys = (
            cluster.scatter([job.key_data(self.config.seed, purpose) for job in mine])
            for purpose in ("weights", "order")
        )
        rates = cluster.scatter(np.array([job.rate for job in mine], np.float32))
        weights = programs.start(init_keys, table)
        for epoch in np.arange(self.config.epochs, dtype=np.uint32):
            # Waiting for each epoch lets Ctrl-C through.
            weights = jax.block_until_ready(
                programs.epoch(weights, order_keys, epoch, rates, table, labels)
            )
        mistakes = cluster.gather(programs.mistakes(weights, table, labels))
        return [
            (job.rate, percent(train, train_rows), percent(test, len(labels) - train_rows))
            for job, (train, test) in zip(jobs, mistakes, strict=False)
        ]

    def _rows(self, tuning: bool) -> tuple[slice | np.ndarray, int]:
        """The rows that take part, and how many of them, the first, are trained on."""
        if not tuning or self.config.select_on == "test":
            return slice(None), self.data.train_rows
        held = hold_out(self.data.labels[: self.data.train_rows], _VALIDATION_SHARE)
        if not held.any():
            raise InputError(f"{len(held)} training rows are too few for select_on='validation'.")
        return np.argsort(held, kind="stable"), int((~held).sum())

"""The network task: a classifier trained on hashes, or on raw vectors for the baseline."""

import functools
from typing import Any

import jax
import numpy as np

from sh_jax.data.datasets import hold_out
from sh_jax.errors import InputError
from sh_jax.experiments.cells import Cell, Job, as_key, encode_jobs
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.runner import Context, Runner, Values, percent
from sh_jax.experiments.training import Classifier, Trainer
from sh_jax.kernels.scan import signs_of

_VALIDATION_SHARE = 1 / 6
_CACHE_BYTES = 640 << 10  # Of a core's cache, for the weights, gradients and activations.


class Programs:
    """A trainer's functions, compiled for a chunk. With `bits` 0, all jobs share the inputs."""

    def __init__(self, cluster: Cluster, trainer: Trainer, bits: int) -> None:
        def start(key_data: jax.Array, inputs: jax.Array) -> Any:
            return trainer.start(as_key(key_data), inputs)

        def epoch(weights: Any, key_data: jax.Array, number: jax.Array, *rest: jax.Array) -> Any:
            return trainer.epoch(weights, jax.random.fold_in(as_key(key_data), number), *rest)

        def signs(codes: jax.Array) -> jax.Array:  # As int8, the fastest to gather a batch from.
            return signs_of(codes)[:, :bits]

        inputs = 0 if bits else None
        self.signs = cluster.map(signs, (0,))
        self.start = cluster.map(start, (0, inputs))
        self.epoch = cluster.map(epoch, (0, 0, None, 0, inputs, None))
        self.mistakes = cluster.map(trainer.mistakes, (0, inputs, None))


class NetworkRunner(Runner):
    """Values: the learning rate, the training error, and the test or validation error."""

    def __init__(self, context: Context, cell: Cell) -> None:
        super().__init__(context, cell)
        rows, dim = self.data.vectors.shape
        inputs, hidden = cell.bits or dim, self.config.hidden_units
        step_bytes = 4 * hidden * (2 * inputs + 2 * self.config.batch_size)
        self.job_bytes = rows * (3 * cell.bits + 32) + 4096 * (inputs + hidden) + 2 * step_bytes
        self.job_cost = self.config.epochs * self.data.train_rows * hidden * (6 * inputs + 450)
        self.cpu_width = min(16, max(1, _CACHE_BYTES // step_bytes))
        self._programs = functools.cache(self._compile)

    def run(self, jobs: list[Job], width: int) -> list[Values]:
        cluster, mine = self.cluster, self.cluster.mine(jobs, width)
        rows, train_rows = self._rows(jobs[0].tuning)
        programs = self._programs(train_rows)
        labels = cluster.replicate(self.data.labels[rows])
        if self.cell.bits:
            codes = encode_jobs(mine, self.config.seed, self.context.vectors)
            inputs = programs.signs(cluster.scatter(codes[:, rows]))
        else:
            inputs = cluster.replicate(self.data.vectors[rows])
        init_keys, order_keys = (
            cluster.scatter([job.key_data(self.config.seed, purpose) for job in mine])
            for purpose in ("weights", "order")
        )
        rates = cluster.scatter(np.array([job.rate for job in mine], np.float32))
        weights = programs.start(init_keys, inputs)
        for epoch in np.arange(self.config.epochs, dtype=np.uint32):
            # Waiting for each epoch lets Ctrl-C through.
            weights = jax.block_until_ready(
                programs.epoch(weights, order_keys, epoch, rates, inputs, labels)
            )
        mistakes = cluster.gather(programs.mistakes(weights, inputs, labels))
        return [
            (job.rate, percent(train, train_rows), percent(test, len(labels) - train_rows))
            for job, (train, test) in zip(jobs, mistakes, strict=False)
        ]

    def _rows(self, tuning: bool) -> tuple[Any, int]:
        """The rows that take part, and how many of them, the first, are trained on."""
        if not tuning or self.config.select_on == "test":
            return slice(None), self.data.train_rows
        held = hold_out(self.data.labels[: self.data.train_rows], _VALIDATION_SHARE)
        if not held.any():
            raise InputError(f"{len(held)} training rows are too few for select_on='validation'.")
        return np.argsort(held, kind="stable"), int((~held).sum())

    def _compile(self, train_rows: int) -> Programs:
        model = Classifier(self.config.hidden_units, len(self.data.classes), self.config.init)
        trainer = Trainer(model, self.config.batch_size, train_rows)
        return Programs(self.cluster, trainer, self.cell.bits)

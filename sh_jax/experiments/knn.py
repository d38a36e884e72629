"""The 1-NN task: a test row takes the label of the nearest training row, ties to the first."""

import functools

import jax
import jax.numpy as jnp

from sh_jax.experiments.cells import Cell, Job, encode_jobs
from sh_jax.experiments.runner import Context, Runner, Values, percent
from sh_jax.search.nearest import nearest

_QUERIES_AT_ONCE = 256


class KnnRunner(Runner):
    """Values: no learning rate, no training error, and the test error."""

    cpu_width = 2

    def __init__(self, context: Context, cell: Cell) -> None:
        super().__init__(context, cell)
        (rows, dim), train_rows = self.data.vectors.shape, self.data.train_rows
        pair_cost = (cell.bits + 64) / 8 if cell.bits else 2 * dim
        self.job_bytes = rows * (cell.bits + 16) + (32 << 20)
        self.job_cost = train_rows * (rows - train_rows) * pair_cost + rows * dim * cell.bits / 2
        self.mistakes = self.cluster.map(
            functools.partial(hamming_mistakes, train_rows=train_rows), (0, None)
        )

    def run(self, jobs: list[Job], width: int) -> list[Values]:
        cluster, data = self.cluster, self.data
        if self.cell.bits:
            codes = encode_jobs(cluster.mine(jobs, width), self.config.seed, self.context.vectors)
            counts = cluster.gather(self.mistakes(cluster.scatter(codes), self.context.labels))
        else:
            counts = euclidean_mistakes(self.context.vectors, data.labels, data.train_rows)[None]
        test_rows = len(data.labels) - data.train_rows
        return [(None, None, percent(count, test_rows)) for count in counts[: len(jobs)]]


def hamming_mistakes(codes: jax.Array, labels: jax.Array, train_rows: int) -> jax.Array:
    """How many of the (rows, bytes) codes after the first `train_rows` get the wrong label."""
    found = nearest(codes[train_rows:], codes[:train_rows], top=1).ids[:, 0]
    return (labels[found] != labels[train_rows:]).sum()


@functools.partial(jax.jit, static_argnums=2)
def euclidean_mistakes(vectors: jax.Array, labels: jax.Array, train_rows: int) -> jax.Array:
    """The same for (rows, dim) vectors."""
    train = vectors[:train_rows]
    half_norms = jnp.square(train).sum(axis=1) / 2

    def closest(query: jax.Array) -> jax.Array:
        return jnp.argmin(half_norms - jnp.matmul(query, train.T, precision="highest"))

    found = jax.lax.map(closest, vectors[train_rows:], batch_size=_QUERIES_AT_ONCE)
    return (labels[found] != labels[train_rows:]).sum()

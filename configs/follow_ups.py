"""The families that followed the paper, beside its own and beside ITQ, which sees the data.

    python scripts/run_sweep.py --config=configs/follow_ups.py

Its tasks need no labels, so `--config.data.source` may name any file of vectors. The report draws
each accuracy against time and against bytes. Most of the run goes into fitting ITQ.
"""

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

import sh_jax as sh
from sh_jax.experiments import default_config

_SAMPLE = 5000
_ITERATIONS = 50


def itq(key: jax.Array, shape: tuple[int, int], data: jax.Array) -> jax.Array:
    """Iterative quantisation (Gong and Lazebnik, 2011): PCA, then a rotation fitted to the signs.

    A hash has no offset and keeps angles, so the rows are scaled to length 1 and not centred. For
    k > n the rotation is a frame of k directions. The entries have a mean square of 1, but ITQ is
    no estimate of a kernel: it spends all its rows on the directions in which the data varies.
    """
    k, n = shape
    rows = data[:: -(-len(data) // _SAMPLE)]
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / jnp.where(lengths > 0, lengths, 1)
    with jax.default_matmul_precision("highest"):
        components = jnp.linalg.eigh(rows.T @ rows).eigenvectors[:, -k:]
        scores = rows @ components

        def improve(_: int, rotation: jax.Array) -> jax.Array:
            return _nearest_rotation(scores.T @ jnp.where(scores @ rotation >= 0, 1.0, -1.0))

        # Drawn in the data's own coordinates, so that the eigenvectors' signs do not matter.
        start = _nearest_rotation(components.T @ jax.random.normal(key, (n, k), rows.dtype))
        directions = components @ jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    return directions.T * max(k, n) ** 0.5


def _nearest_rotation(matrix: jax.Array) -> jax.Array:
    """The solution of the orthogonal Procrustes problem."""
    left, _, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left @ right


def get_config() -> ConfigDict:
    """Recall, kernel errors and costs, on MNIST."""
    sh.matrices.register("itq", itq)
    config = default_config()
    config.tasks = ("recall", "kernel", "cost")
    config.matrices = (
        "random", "circulant", "toeplitz", "orthogonal_circulant", "sorf", "fastfood", "orthogonal",
        "itq",
    )  # fmt: skip
    config.hash_sizes = (16, 64, 256)
    config.repetitions = 20
    return config

"""scikit-learn's kinds of input, turned into those that the rest of the package takes."""

from collections.abc import Iterator
from typing import TypeAlias

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from sh_jax import checks, limits

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Sparse: TypeAlias = scipy.sparse.csr_array | scipy.sparse.csr_matrix
Checked: TypeAlias = np.ndarray | Sparse
Seed: TypeAlias = int | np.random.RandomState | None


def key_from(random_state: Seed) -> jax.Array:
    """A JAX key, drawn from an estimator's `random_state`."""
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def dense_blocks(x: Checked) -> Iterator[np.ndarray]:
    """The rows, a few megabytes at a time. A row that is not finite is refused by its number."""
    step = limits.chunk_rows(x.shape[1])
    for first in range(0, x.shape[0], step):
        rows = x[first : first + step]
        block = rows if isinstance(rows, np.ndarray) else rows.toarray()
        checks.check_finite("X", block, first)
        yield block

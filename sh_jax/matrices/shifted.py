"""Families whose rows are cyclic shifts of a pool. One convolution serves them all."""

import dataclasses
import itertools
import math
import warnings
from typing import ClassVar, cast

import jax
import numpy as np

from sh_jax import checks
from sh_jax.errors import unknown
from sh_jax.kernels import layouts
from sh_jax.kernels.flat import STATIC
from sh_jax.kernels.layouts import as_shape, count_pools
from sh_jax.kernels.xla import fourier
from sh_jax.matrices.base import Matrix
from sh_jax.matrices.pooled import Pooled, draw_pools


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Shifted(Pooled):
    """Among a pool's r rows, row i is `g[(j + first - ((i + up) mod r) * step) mod len(g)]`."""

    layout: ClassVar[str] = "shifted"

    _rows_per_pool: int = dataclasses.field(metadata=STATIC)
    _step: int = dataclasses.field(metadata=STATIC)
    _up: int = dataclasses.field(metadata=STATIC)
    _first: int = dataclasses.field(metadata=STATIC)

    def row_shifts(self) -> np.ndarray:
        """The shifts, modulo the pool's size, that take a row to a later row of its pool."""
        return np.arange(1, self._rows_per_pool) * self._step % self._values.shape[1]

    def pool_indices(self, rows: np.ndarray) -> np.ndarray:
        size = self._values.shape[1]
        offsets = cast(layouts.Shifted, self.to_layout()).offsets()
        columns = (offsets[rows, None] + np.arange(self.shape[1])) % size
        return (columns + rows[:, None] // self._rows_per_pool * size)[..., None]


def _shifted(
    family: str, key: jax.Array, shape: tuple[int, int], step: int, repeat_rows: bool, up: int = 0
) -> Shifted:
    k, n = shape
    step = (step + n // 2) % n - n // 2  # The shorter way round keeps the transform short.
    rows = k if repeat_rows else min(k, n // math.gcd(step, n))
    values, signs = draw_pools(checks.as_key(key), count_pools(shape, rows), n, n)
    return Shifted(family, shape, values, signs, rows, step, up, 0)


def circulant(
    key: jax.Array, shape: tuple[int, int], *, direction: str = "right", repeat_rows: bool = False
) -> Matrix:
    """A (k, n) matrix with entries `g[(j - i) mod n]`, or to the left `g[(j + i) mod n]`."""
    steps = {"right": 1, "left": -1}
    if direction not in tuple(steps):
        raise unknown("direction", direction, steps)
    return _shifted("circulant", key, as_shape(shape), steps[direction], repeat_rows)


def toeplitz(key: jax.Array, shape: tuple[int, int], *, repeat_rows: bool = False) -> Matrix:
    """A (k, n) matrix with entries `g[j - i + k - 1]`. It never runs out of rows."""
    k, n = as_shape(shape)
    values, signs = draw_pools(checks.as_key(key), 1, n + k - 1, n)
    return Shifted("toeplitz", (k, n), values, signs, k, 1, 0, k - 1)


def bin_circ(
    key: jax.Array, shape: tuple[int, int], *, block: int = 4, repeat_rows: bool = False
) -> Matrix:
    """A (k, n) matrix with entries `g[(j - i * block) mod n]`."""
    return _shifted("bin_circ", key, as_shape(shape), checks.as_int("block", block), repeat_rows)


def half_shift(key: jax.Array, shape: tuple[int, int], *, repeat_rows: bool = False) -> Matrix:
    """A (k, n) matrix with entries `g[(j - i * (n // 2 + 1)) mod n]`."""
    k, n = as_shape(shape)
    return _shifted("half_shift", key, (k, n), n // 2 + 1, repeat_rows)


def ver_hor_shift(
    key: jax.Array,
    shape: tuple[int, int],
    *,
    right: int | None = None,
    up: int = 1,
    repeat_rows: bool = False,
) -> Matrix:
    """A (k, n) matrix with entries `g[(j - ((i + up) mod k) * right) mod n]`.

    By default `right` is the least integer >= 2 that is coprime to n.
    """
    k, n = as_shape(shape)
    if right is None:
        right = next(step for step in itertools.count(2) if math.gcd(step, n) == 1)
    right, up = checks.as_int("right", right), checks.as_int("up", up, 0, 2**31)
    return _shifted("ver_hor_shift", key, (k, n), right, repeat_rows, up)


def orthogonal_circulant(
    key: jax.Array, shape: tuple[int, int], *, repeat_rows: bool = False
) -> Matrix:
    """A (k, n) circulant with random phases and a flat spectrum, so that its rows are orthogonal.

    Entries have unit variance and are only nearly Gaussian, so the angle estimate is only nearly
    unbiased: docs/reproduction.md has the measured bias.
    """
    matrix = _shifted("orthogonal_circulant", key, as_shape(shape), 1, repeat_rows)
    if matrix.shape[1] == 2:
        warnings.warn(
            "In 2 dimensions the rows of orthogonal_circulant are just the axes, so its bits "
            "tell only the quadrant. Use matrix='random'.",
            stacklevel=2,
        )
    # Gaussian noise has uniform, independent phases, and real values where a real signal must.
    return dataclasses.replace(matrix, _values=fourier.flatten_spectrum(matrix.pools))

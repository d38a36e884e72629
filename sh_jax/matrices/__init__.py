"""The matrix families. A family is a pure function `(key, (k, n), **options) -> Matrix`.

In their formulas `i` is the row and `j` the column, both from 0, and `g` is the pool: a vector of
independent N(0, 1) values that the rows share. Entries have unit variance (for `psi_regular`, the
size of their set), so the cosine of a projection estimates the Gaussian kernel.

A family that runs out of distinct rows goes on with a fresh pool and fresh column signs, so that
every further row carries information. With `repeat_rows=True` it follows its formula to the letter.

`FAMILIES` holds the built-in ones by name. `from_function` and `register` add a family of one's
own: see docs/own_matrix.md.
"""

from sh_jax.matrices.base import Matrix
from sh_jax.matrices.function import from_function
from sh_jax.matrices.hadamard_products import fastfood, sorf
from sh_jax.matrices.permuted import bin_perm
from sh_jax.matrices.registry import FAMILIES, register
from sh_jax.matrices.rotations import orthogonal
from sh_jax.matrices.shifted import (
    bin_circ,
    circulant,
    half_shift,
    orthogonal_circulant,
    toeplitz,
    ver_hor_shift,
)
from sh_jax.matrices.stacking import stacked
from sh_jax.matrices.unstructured import psi_regular, random

__all__ = [
    "FAMILIES",
    "Matrix",
    "bin_circ",
    "bin_perm",
    "circulant",
    "fastfood",
    "from_function",
    "half_shift",
    "orthogonal",
    "orthogonal_circulant",
    "psi_regular",
    "random",
    "register",
    "sorf",
    "stacked",
    "toeplitz",
    "ver_hor_shift",
]

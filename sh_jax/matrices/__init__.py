"""The matrix families. Each is a pure function `(key, (k, n), **options) -> Matrix`.

`g` is a pool of independent N(0, 1) values, `i` the row and `j` the column, both from 0.

A family that runs out of distinct rows goes on with a fresh pool and fresh column signs, so that
every further row carries information. With `repeat_rows=True` it follows its formula to the letter.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from sh_jax.matrices.base import Matrix
from sh_jax.matrices.permuted import bin_perm
from sh_jax.matrices.shifted import (
    bin_circ,
    circulant,
    half_shift,
    orthogonal_circulant,
    toeplitz,
    ver_hor_shift,
)
from sh_jax.matrices.unstructured import psi_regular, random

FAMILIES: Mapping[str, Callable[..., Matrix]] = MappingProxyType(
    {
        "random": random,
        "circulant": circulant,
        "toeplitz": toeplitz,
        "bin_circ": bin_circ,
        "half_shift": half_shift,
        "ver_hor_shift": ver_hor_shift,
        "bin_perm": bin_perm,
        "orthogonal_circulant": orthogonal_circulant,
        "psi_regular": psi_regular,
    }
)

__all__ = [
    "FAMILIES",
    "Matrix",
    "bin_circ",
    "bin_perm",
    "circulant",
    "half_shift",
    "orthogonal_circulant",
    "psi_regular",
    "random",
    "toeplitz",
    "ver_hor_shift",
]

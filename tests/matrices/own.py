"""Families of a user's own, for tests."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np
import scipy.linalg

import sh_jax as sh
from sh_jax.matrices import registry


def spin(signs, x, k):
    for s in signs:
        x = sh.hadamard(x * s)
    return x[..., :k]


def spinner(key, shape, rounds=3):
    signs = jax.random.rademacher(key, (rounds, shape[1]), "float32")
    return sh.matrices.from_function(functools.partial(spin, k=shape[0]), signs, shape)


def spinner_entries(matrix):
    """What a spinner should be, multiplied out in float64."""
    (signs,), (k, n) = jax.tree.leaves(matrix), matrix.shape
    entries = np.eye(n)
    for diagonal in np.asarray(signs):
        entries = scipy.linalg.hadamard(n) / n**0.5 * diagonal @ entries
    return entries[:k]


@contextlib.contextmanager
def registered(**families):
    """Makes these the only registered families for a while."""
    with mock.patch.object(registry, "_registered", families):
        yield

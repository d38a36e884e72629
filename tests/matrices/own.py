"""Families of a user's own, for tests."""

import contextlib
import functools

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
    """Registers families, and afterwards forgets every one that was not there before."""
    before = registry.names()
    try:
        for name, family in families.items():
            sh.matrices.register(name, family)
        yield
    finally:
        for name in set(registry.names()) - set(before):
            registry.unregister(name)

"""The pointwise functions that turn a projection into a hash."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sh_jax.experiments.registry import Registry

SIGN = "sign"


def _sign(x: jax.Array) -> jax.Array:
    return jnp.where(x >= 0, 1.0, -1.0)


PHIS = Registry("phi", ("x",), {SIGN: _sign, "tanh": jnp.tanh})


def register_phi(
    name: str, phi: Callable[[jax.Array], jax.Array], *, replace: bool = False
) -> None:
    """Lets `name` stand in `config.phis`.

    Args:
        name: a letter or a digit, then any more of those and of `_ . + -`.
        phi: a pointwise function that JAX can trace. Its real values are used as float32.
        replace: whether to take the name from another function without a warning.
    """
    PHIS.add(name, phi, replace)

"""Other functions than the sign, with the paper's L1 estimate of the angle, on 5,000 digits.

    sh-jax sweep --config=phis

It needs the `demo` extra. Only the sign's estimate is unbiased; the report shows the others' bias.
"""

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from sh_jax import experiments


def soft_sign(x: jax.Array) -> jax.Array:
    """A projection of 1,024 standardised values is about ±32, where tanh is all but the sign."""
    return jnp.tanh(x / 32)


def get_config() -> ConfigDict:
    """The paper's three tasks, for three functions."""
    experiments.register_phi("soft_sign", soft_sign)
    config = experiments.default_config()
    config.data.source = "mnist-5k"
    config.tasks = ("angles", "knn", "network")
    config.phis = ("sign", "tanh", "soft_sign")
    config.matrices = ("circulant", "random")
    config.hash_sizes = (16, 64, 256)
    config.repetitions = 5
    config.epochs = 15
    config.learning_rates = (0.02, 0.1, 0.5)
    config.tuning_repetitions = 2
    return config

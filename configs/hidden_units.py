"""How the paper chose 100 hidden units: the network's error without hashing, at each size.

    for units in 10 25 50 100 200; do sh-jax sweep --config=hidden_units:$units; done

Each size has a workdir of its own, such as runs/hidden_units_50.
"""

from ml_collections import ConfigDict

from sh_jax.experiments import default_config


def get_config(units: str = "100") -> ConfigDict:
    """The baseline network alone."""
    config = default_config()
    config.tasks = ("network",)
    config.matrices = ("baseline",)
    config.hidden_units = int(units)
    config.tuning_repetitions = 1
    config.repetitions = 5
    return config

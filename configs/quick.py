"""Every matrix and both tasks on 5,000 digits, offline. It needs the `demo` extra.

    python scripts/run_sweep.py --config=configs/quick.py

It takes about 2 minutes on 2 cores. With a fifteenth of the training rows, errors are higher than
on all of MNIST: 5 to 7 % at k = 1024.
"""

from ml_collections import ConfigDict

from sh_jax.experiments import default_config


def get_config() -> ConfigDict:
    """A small version of the paper's protocol."""
    config = default_config()
    config.data.source = "mnist-5k"
    config.matrices += ("orthogonal_circulant",)
    config.hash_sizes = (16, 64, 256, 1024)
    config.repetitions = 5
    config.epochs = 15
    config.learning_rates = (0.02, 0.1, 0.5)
    return config

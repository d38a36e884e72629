"""The angle estimate's bias, variance and tails, on dense, sparse and MNIST pairs at n = 1024.

    python scripts/run_sweep.py --config=configs/angles.py

It takes about 5 minutes on 2 cores. Expect no bias for the paper's matrices, and on dense pairs a
variance near that of independent rows until a matrix runs out of distinct ones.
"""

from ml_collections import ConfigDict

from sh_jax.experiments import default_config


def get_config() -> ConfigDict:
    """Every matrix and both pipelines."""
    config = default_config()
    config.tasks = ("angles",)
    config.matrices += ("orthogonal_circulant",)
    config.pipelines = ("short", "extended")
    config.hash_sizes = (16, 64, 256, 1024)
    return config

"""The paper's protocol on all of MNIST: 7 matrices, 7 sizes, both tasks, 1000 repetitions.

    python scripts/run_sweep.py --config=configs/mnist.py

In full it is about 11 PFLOP, or about a day on 2 cores. A whole table exists after the learning-
rate search and one round, and tightens from there. At k = 1024, expect test errors near 2.5 % for
the network and 3.5 % for 1-NN. docs/sweeps.md lists the fields and their values.
"""

from ml_collections import ConfigDict

from sh_jax.experiments import default_config


def get_config() -> ConfigDict:
    """The defaults are this protocol."""
    return default_config()

"""1-NN on MNIST with and without the random signs D.

    python scripts/run_sweep.py --config=configs/ablation.py

It takes about 5 minutes on 2 cores. Without D, expect the circulant's error at k = 64 to rise from
about 17 % to about 38 %, and the random matrix's not to change.
"""

from ml_collections import ConfigDict

from sh_jax.experiments import default_config


def get_config() -> ConfigDict:
    """The short pipeline beside the bare one."""
    config = default_config()
    config.tasks = ("knn",)
    config.pipelines = ("short", "bare")
    config.repetitions = 10
    return config

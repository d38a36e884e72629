"""The former name of `tasks.network`."""

from sh_jax.experiments.tasks.network import NetworkRunner

__all__ = ["NetworkRunner"]

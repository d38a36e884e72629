"""Labelled data sets for the experiments: MNIST, tensorflow-datasets, or the user's files."""

from sh_jax.data.datasets.labelled import Dataset, hold_out, load_dataset

__all__ = ["Dataset", "hold_out", "load_dataset"]

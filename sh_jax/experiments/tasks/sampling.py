"""The test rows that a task looks at, if it cannot afford them all."""

import numpy as np

from sh_jax.checks import Array


def evenly_spaced(rows: Array, most: int) -> Array:
    """Up to `most` of the rows, from all over them, since a file may be sorted by topic."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]

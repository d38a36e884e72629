"""Notices when the vectors that are added lie far from the centre that the index was built with."""

import warnings
from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index.points import Points

_LEAST_ROWS = 100  # By chance alone, the mean of n points has 1/n of their squared norm.
_POOR_SHARE = 0.08


class Moments(NamedTuple):
    """Sums over every point that an index was ever given."""

    rows: int
    total: np.ndarray  # (dim,) float64
    squared_norms: float

    @classmethod
    def of_nothing(cls, dim: int) -> "Moments":
        """The sums over no points."""
        return cls(0, np.zeros(dim), 0.0)

    @classmethod
    def of(cls, points: Points) -> "Moments":
        """The sums over a block of points."""
        total = np.einsum("ij->j", points.values).astype(np.float64)
        return cls(len(points.values), total, float(points.squared_norms.sum(dtype=np.float64)))

    def plus(self, other: "Moments") -> "Moments":
        """The sums over both sets of points."""
        return Moments(
            self.rows + other.rows,
            self.total + other.total,
            self.squared_norms + other.squared_norms,
        )


def watch_centre(seen: Moments | None, added: Moments) -> Moments | None:
    """The new sums. If the centre has become poor this warns, and ends the watch with None."""
    if seen is None:
        return None
    seen = seen.plus(added)
    if seen.rows < _LEAST_ROWS or not seen.squared_norms:
        return seen
    share = float(np.square(seen.total).sum()) / (seen.rows * seen.squared_norms)
    if share < _POOR_SHARE:
        return seen
    warnings.warn(
        f"This index codes its vectors around a poor centre: the way from it to their mean is "
        f"{share:.0%} of their squared distance from it, so searches miss more than they need to. "
        "The centre is fixed by the vectors given to build. Build again from all the vectors, or "
        "from a fair sample of 1,000 or more and then call empty() (`sh-jax index --like`).",
        stacklevel=5,
    )
    return None

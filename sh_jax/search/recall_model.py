"""How many cells a query must visit for a recall.

A query's neighbours lie in more cells the farther away they are. A large `top`, a narrow filter,
removed rows and a query unlike the rows all show as a large distance to the farthest neighbour. So
the model is a linear quantile regression: of the logarithm of the rank of a neighbour's cell, on
the logarithm of that distance and on how flat the query's cell scores are. `calibration` fits it.

A query near the centre, such as a mean of many rows, is an exception: all rows are nearer to it by
what its squared norm lacks of theirs, and yet its neighbours lie in as many cells. So that much is
added back to its distance, up to three times that distance: very near rows do share its cell.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from sh_jax.errors import InputError
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.queries import ProbeRule

TARGETS = (0.2, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)  # Beyond the last, all cells are visited.

_Z_SCORES = [NormalDist().inv_cdf(target) for target in TARGETS]
_SCALARS = ("size", "added", "shift", "least_distance", "usual_distance", "usual_flatness")


@dataclasses.dataclass(frozen=True, eq=False)
class RecallModel(Immutable):
    """The regression for each of `TARGETS`.

    Attributes:
        size: the rows that the index had when this was made.
        added: the rows that it has been given since.
        weights: (2, targets, 3), for neighbours by the codes and for true ones. None for an index
            from a file that has no fit.
        shift: what makes a score a distance, which an inner product is not.
        least_distance: below this, nothing was seen.
        usual_distance: that of the tenth neighbour of a usual query...
        usual_flatness: ...and its flatness.
        least_norm: a query with a lower squared norm counts as near the centre.
    """

    size: int
    added: int = 0
    weights: np.ndarray | None = None
    shift: float = 0
    least_distance: float = 1
    usual_distance: float = 1
    usual_flatness: float = 0
    least_norm: float = 0

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], size: int) -> "RecallModel":
        """Undoes `arrays`. Without them, it is the model of `size` rows that has no fit."""
        if "recall_scalars" not in arrays:
            return cls(size)
        scalars = dict(zip(_SCALARS, _stored(arrays, "recall_scalars", len(_SCALARS)), strict=True))
        if "recall_least_norm" in arrays:
            [scalars["least_norm"]] = _stored(arrays, "recall_least_norm", 1)
        model = cls(int(scalars.pop("size")), int(scalars.pop("added")), None, **scalars)
        if "recall_weights" not in arrays:
            return model
        weights = np.array(arrays["recall_weights"], np.float64)
        is_sound = weights.shape == (2, len(TARGETS), 3) and np.isfinite(weights).all()
        if not (is_sound and model.least_distance and model.usual_distance):
            raise InputError("recall_weights does not hold a model of recall.")
        return dataclasses.replace(model, weights=weights)

    def arrays(self) -> dict[str, np.ndarray]:
        """The model as small float64 arrays, for a saved file."""
        arrays = {"recall_scalars": np.array([getattr(self, name) for name in _SCALARS], float)}
        if self.weights is not None:
            arrays["recall_weights"] = self.weights
            arrays["recall_least_norm"] = np.array([self.least_norm], float)
        return arrays

    @lazy
    def stand_in(self) -> list["RecallModel"]:
        """For a model without weights: the fit that the first search with `recall` made."""
        return []

    def rule(self, recall: float, rescores: bool) -> tuple[ProbeRule, float]:
        """The rule for a recall up to the last of `TARGETS`, and the cells of a usual query."""
        return _rule(self, recall, rescores)


def _stored(arrays: Mapping[str, np.ndarray], name: str, count: int) -> list[float]:
    """So many finite numbers, none of them negative."""
    values = np.array(arrays[name], np.float64)
    if values.shape != (count,) or not ((values >= 0) & (values < np.inf)).all():
        raise InputError(f"{name} is {values}.")
    return values.tolist()


@functools.lru_cache(maxsize=256)
def _rule(model: RecallModel, recall: float, rescores: bool) -> tuple[ProbeRule, float]:
    assert model.weights is not None
    z_score = NormalDist().inv_cdf(recall)
    intercept, by_distance, by_flatness = (
        float(np.interp(z_score, _Z_SCORES, column)) for column in model.weights[int(rescores)].T
    )
    usual = intercept + by_distance * math.log(model.usual_distance)
    usual += by_flatness * model.usual_flatness
    rule = ProbeRule(
        intercept,
        by_distance,
        by_flatness,
        distance_shift=model.shift,
        least_distance=model.least_distance,
        least_norm=model.least_norm,
        loss=1 - recall,
    )
    return rule, math.exp(min(usual, 30))

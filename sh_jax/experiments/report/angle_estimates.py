"""The results of the angles task, as errors of the estimates."""

from typing import NamedTuple

import numpy as np

from sh_jax.experiments.cells import Cell
from sh_jax.experiments.report.summary import Summary
from sh_jax.experiments.tasks import angles


class Estimates(NamedTuple):
    """The errors of one pair's angle estimates, as shares of pi."""

    cell: Cell
    kind: str
    angle: float
    errors: np.ndarray


def estimates_by_variant(summary: Summary) -> list[list[Estimates]]:
    """For each pipeline and phi, those of every cell and pair."""
    names = angles.pair_names(summary.protocol["angles"])
    return [
        [
            Estimates(
                cell, name.split("_")[0], angle, summary.values(cell, name) / cell.bits - angle
            )
            for cell in cells
            for name, angle in zip(names, summary.manifest["pair_angles"], strict=True)
        ]
        for cells in summary.by_variant(angles.TASK.name)
    ]

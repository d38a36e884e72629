"""A workdir's results, gathered by cell."""

import collections
import csv
import importlib.resources
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sh_jax.experiments import manifest, results, schedule
from sh_jax.experiments.angles import PAIR_KINDS
from sh_jax.experiments.cells import BASELINE, Cell
from sh_jax.experiments.config import PAPER_MATRICES
from sh_jax.matrices import FAMILIES

# The paper's three error tables, as (task, split, title).
ERROR_TABLES = (
    ("network", "test", "Network test error"),
    ("network", "train", "Network training error"),
    ("knn", "test", "1-NN test error"),
)
MATRIX_ORDER = tuple(dict.fromkeys([*PAPER_MATRICES, *FAMILIES]))
PAPER_BASELINES = {("network", "test"): 1.7, ("network", "train"): 0.0, ("knn", "test"): 4.5}


class Errors(NamedTuple):
    """Over the repetitions that did not diverge. The deviation is the sample's, NaN for one."""

    mean: float
    std: float
    runs: int
    diverged: int


class Estimates(NamedTuple):
    """The errors of one pair's angle estimates, as shares of pi."""

    cell: Cell
    kind: str
    angle: float
    errors: np.ndarray


class Summary:
    """Reads a workdir without taking its lock."""

    def __init__(self, workdir: Path) -> None:
        self.manifest = manifest.read(workdir)
        self.protocol, self.data = self.manifest["protocol"], self.manifest["data"]
        self.on_mnist = self.data["name"] in ("mnist", "mnist-5k", "tfds:mnist")
        logs = results.logs_of(workdir, self.protocol["angles"])
        self.rows = {name: log.parse(log.text()) for name, log in logs.items()}
        by_cell: dict[Cell, dict[int, tuple]] = collections.defaultdict(dict)
        for row in self.rows["results"] + self.rows["angles"]:
            by_cell[row.cell][row.repetition] = row.values
        self._values = {cell: np.array(list(v.values()), float) for cell, v in by_cell.items()}

    def cells(self, *tasks: str) -> list[Cell]:
        """The hashed cells that have been begun."""
        begun = {*self._values, *(row.cell for row in self.rows["tuning"])}
        return sorted(cell for cell in begun if cell.task in tasks and cell.bits)

    def errors(self, cell: Cell, split: str) -> Errors | None:
        """A cell's "train" or "test" errors, if it has any."""
        if cell not in self._values:
            return None
        values = self._values[cell][:, 1 if split == "train" else 2]
        good = values[~np.isnan(values)]
        mean = good.mean() if len(good) else math.nan
        std = good.std(ddof=1) if len(good) > 1 else math.nan
        return Errors(mean, std, len(good), len(values) - len(good))

    def baseline(self, task: str, split: str) -> Errors | None:
        """The errors without hashing."""
        return self.errors(Cell(task, BASELINE), split)

    def rate(self, cell: Cell) -> float | None:
        """The learning rate of a cell's repetitions."""
        return self._values[cell][0, 0] if cell in self._values else None

    def hopeless(self, cell: Cell) -> bool:
        """Whether every learning rate was tried, and diverged."""
        tried = {row.values[0] for row in self.rows["tuning"] if row.cell == cell}
        complete = len(tried) == len(self.protocol["learning_rates"])
        return complete and schedule.best_rate(self.rows["tuning"], cell) is None

    def estimates(self) -> list[Estimates]:
        """The results of the angles task."""
        kinds = [kind for kind in PAIR_KINDS for _ in self.protocol["angles"]]
        return [
            Estimates(cell, kind, angle, distances / cell.bits - angle)
            for cell in self.cells("angles")
            for kind, angle, distances in zip(
                kinds, self.manifest["pair_angles"], self._values[cell].T, strict=True
            )
        ]

    def facts(self) -> list[tuple[str, str]]:
        """What the results were computed with."""
        data, protocol, classes = self.data, self.protocol, self.data["classes"]
        shown = ", ".join(classes[:12]) + ", ..." * (len(classes) > 12)
        selected = {
            "test": "the test error, as in the paper, which flatters the test errors slightly",
            "validation": "the error on a sixth of the training rows, held out during the search",
        }[protocol["select_on"]]
        rates = ", ".join(f"{rate:g}" for rate in protocol["learning_rates"])
        seeds = protocol["tuning_repetitions"]
        search = f"for each cell, on {seeds} seed(s) of their own, by {selected}"
        training = "{init} start; SGD, {epochs} epochs, batches of {batch_size}".format(**protocol)
        network = [
            ("Network", f"{protocol['hidden_units']} ReLU units, {training}"),
            (
                "Learning rates",
                f"{rates}; " + (f"selected {search}" if "," in rates else "no search"),
            ),
        ]
        trained = any(row.cell.task == "network" for rows in self.rows.values() for row in rows)
        return [
            (
                "Data",
                "{name}: {train_rows:,} training and {test_rows:,} test rows, n = {dim}".format(
                    **data
                ),
            ),
            ("Classes", shown),
            ("Seed", str(protocol["seed"])),
            *(network if trained else []),
            *(
                ("Run on", "; ".join(f"{k}: {v}" for k, v in m.items()))
                for m in self.manifest["machines"]
            ),
        ]


def paper_values() -> dict[tuple[str, str, str, int], tuple[float, float]]:
    """(task, split, matrix, bits) -> the mean and deviation in the paper's tables."""
    text = importlib.resources.files(__package__).joinpath("paper.csv").read_text()
    return {
        (task, split, matrix, int(bits)): (float(mean), float(std))
        for task, split, matrix, bits, mean, std in csv.reader(text.splitlines()[1:])
    }


def matrices_of(cells: list[Cell]) -> list[str]:
    """The matrices of these cells, in the paper's order."""
    return [name for name in MATRIX_ORDER if any(cell.matrix == name for cell in cells)]

"""A workdir's results, gathered by cell."""

import collections
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sh_jax.experiments import manifest, results, schedule
from sh_jax.experiments.angles import PAIR_KINDS
from sh_jax.experiments.cells import BASELINE, Cell
from sh_jax.experiments.config import PAPER_MATRICES
from sh_jax.experiments.report.paper import BASELINES, PaperValue, paper_values
from sh_jax.experiments.report.wording import counted
from sh_jax.hashing import PIPELINES
from sh_jax.matrices import FAMILIES

BUILT_IN_ORDER = tuple(dict.fromkeys([*PAPER_MATRICES, *FAMILIES]))

_MNIST_NAMES = ("mnist", "mnist-5k", "tfds:mnist")
_CLASSES_SHOWN = 12
# Where a row of results.csv or tuning.csv has each of its values.
_RATE_COLUMN = 0
_ERROR_COLUMNS = {"train": 1, "test": 2}


class Measure(NamedTuple):
    """What one of the paper's three error tables shows."""

    task: str
    split: str
    title: str

    @property
    def name(self) -> str:
        """How the names of its files begin."""
        return f"{self.task}_{self.split}"


MEASURES = (
    Measure("network", "test", "Network test error"),
    Measure("knn", "test", "1-NN test error"),
    Measure("network", "train", "Network training error"),
)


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
    """Reads a workdir without taking its lock, and without needing its registered families."""

    def __init__(self, workdir: Path) -> None:
        self.manifest = manifest.read(workdir)
        self.protocol = self.manifest["protocol"]
        self.data = self.manifest["data"]
        self.on_mnist = self.data["name"] in _MNIST_NAMES
        logs = results.logs_of(workdir, self.protocol["angles"])
        self.rows = {name: log.parse(log.text()) for name, log in logs.items()}
        by_cell: dict[Cell, dict[int, tuple]] = collections.defaultdict(dict)
        for row in self.rows["results"] + self.rows["angles"]:
            by_cell[row.cell][row.repetition] = row.values
        self._values = {
            cell: np.array(list(repetitions.values()), float)
            for cell, repetitions in by_cell.items()
        }

    def cells(self, *tasks: str) -> list[Cell]:
        """The hashed cells that have been begun."""
        begun = {*self._values, *(row.cell for row in self.rows["tuning"])}
        return sorted(cell for cell in begun if cell.task in tasks and cell.bits)

    def by_pipeline(self, task: str) -> Iterator[tuple[str, list[Cell]]]:
        """Each pipeline that a task has begun, with its cells."""
        for pipeline in PIPELINES:
            cells = [cell for cell in self.cells(task) if cell.pipeline == pipeline]
            if cells:
                yield pipeline, cells

    def errors(self, cell: Cell, split: str) -> Errors | None:
        """A cell's "train" or "test" errors, if it has any."""
        if cell not in self._values:
            return None
        values = self._values[cell][:, _ERROR_COLUMNS[split]]
        good = values[~np.isnan(values)]
        mean = float(good.mean()) if len(good) else math.nan
        std = float(good.std(ddof=1)) if len(good) > 1 else math.nan
        return Errors(mean, std, len(good), len(values) - len(good))

    def baseline(self, measure: Measure) -> Errors | None:
        """The errors without hashing."""
        return self.errors(Cell(measure.task, BASELINE), measure.split)

    def paper_value(self, cell: Cell, split: str) -> PaperValue | None:
        """What the paper reports for a cell, if the data is MNIST and the paper has the cell."""
        key = (cell.task, split, cell.matrix, cell.bits)
        return paper_values().get(key) if self.on_mnist else None

    def paper_baseline(self, measure: Measure) -> float | None:
        """What the paper reports without hashing, if the data is MNIST."""
        return BASELINES[measure.task, measure.split] if self.on_mnist else None

    def rate(self, cell: Cell) -> float | None:
        """The learning rate of a cell's repetitions."""
        return self._values[cell][0, _RATE_COLUMN] if cell in self._values else None

    def diverged_searches(self) -> int:
        """How many runs of the learning-rate search diverged."""
        errors = (row.values[_ERROR_COLUMNS["test"]] for row in self.rows["tuning"])
        return sum(math.isnan(error or 0) for error in errors)

    def hopeless(self, cell: Cell) -> bool:
        """Whether every learning rate was tried, and diverged."""
        tried = {row.values[_RATE_COLUMN] for row in self.rows["tuning"] if row.cell == cell}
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

    def data_description(self) -> str:
        """The data set's name and sizes."""
        text = "{name}: {train_rows:,} training and {test_rows:,} test rows, n = {dim}"
        return text.format(**self.data)

    def facts(self) -> list[tuple[str, str]]:
        """What the results were computed with."""
        classes = self.data["classes"]
        shown = classes[:_CLASSES_SHOWN] + (["..."] if len(classes) > _CLASSES_SHOWN else [])
        facts = [
            ("Data", self.data_description()),
            ("Classes", ", ".join(shown)),
            ("Seed", str(self.protocol["seed"])),
        ]
        if self.manifest["families"]:
            facts.append(("Registered families", ", ".join(self.manifest["families"])))
        if any(row.cell.task == "network" for rows in self.rows.values() for row in rows):
            facts += self._network_facts()
        return facts + [("Run on", _machine(machine)) for machine in self.manifest["machines"]]

    def _network_facts(self) -> list[tuple[str, str]]:
        protocol = self.protocol
        network = (
            f"{counted(protocol['hidden_units'], 'ReLU unit')}, {protocol['init']} start; "
            f"SGD, {counted(protocol['epochs'], 'epoch')}, batches of {protocol['batch_size']}"
        )
        criterion = {
            "test": "the test error, as in the paper, which flatters the test errors slightly",
            "validation": "the error on a sixth of the training rows, held out during the search",
        }[protocol["select_on"]]
        seeds = counted(protocol["tuning_repetitions"], "separate seed")
        search = f"selected for each cell, on {seeds}, by {criterion}"
        rates = [f"{rate:g}" for rate in protocol["learning_rates"]]
        return [
            ("Network", network),
            ("Precision", ", ".join(self.manifest["precisions"])),
            ("Learning rates", f"{', '.join(rates)}; {search if len(rates) > 1 else 'no search'}"),
        ]


def matrices_of(cells: Iterable[Cell]) -> list[str]:
    """The matrices of these cells: the built-in ones in the paper's order, then the others."""
    names = {cell.matrix for cell in cells}
    return [name for name in BUILT_IN_ORDER if name in names] + sorted(names - set(FAMILIES))


def _machine(machine: dict[str, str]) -> str:
    text = "; ".join(f"{name}: {value}" for name, value in machine.items())
    # A manifest may hold "2 CPU device(s)".
    return re.sub(r"(\d+) (\w+ device)\(s\)", lambda found: counted(int(found[1]), found[2]), text)

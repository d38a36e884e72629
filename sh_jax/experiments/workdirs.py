"""A workdir, as its one writer sees it."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from sh_jax.data.datasets import Dataset
from sh_jax.experiments import angles, families, manifest, precision, results
from sh_jax.experiments.families import Families
from sh_jax.experiments.lock import Lock
from sh_jax.experiments.manifest import Manifest
from sh_jax.experiments.results import Row


class Workdir:
    """The results so far, checked against the run that is to add to them.

    Attributes:
        texts: the whole lines of each log, as they were found.
        rows: the same, parsed.
        precision: the one that the run must train its networks in.
    """

    def __init__(
        self, folder: Path, lock: Lock, config: ConfigDict, data: Dataset, registered: Families
    ) -> None:
        self._folder = folder
        self._lock = lock
        self._logs = results.logs_of(folder, config.angles)
        record = self._matching_manifest(config, data)
        self.texts = {name: log.text() for name, log in self._logs.items()}
        self.rows = {name: log.parse(self.texts[name]) for name, log in self._logs.items()}

        # Only what has left a row binds this run: a first try that failed does not.
        cells = {row.cell for rows in self.rows.values() for row in rows}
        matrices = {cell.matrix for cell in cells}
        recorded = {name: old for name, old in record["families"].items() if name in matrices}
        record["families"] = families.merged(recorded, registered, folder)
        if not any(cell.task == "network" for cell in cells):
            record["precisions"] = []
        self.precision = config.precision
        if "network" in config.tasks:
            self.precision = precision.choose(config.precision, record["precisions"], folder)
            _add_new(record["precisions"], self.precision)
        if "angles" in config.tasks and "pair_angles" not in record:
            record["pair_angles"] = angles.true_angles(data, config.angles)
        _add_new(record["machines"], manifest.machine())

        # Nothing is written before every check has passed.
        manifest.write(folder, record)
        for log in self._logs.values():
            log.mend()

    def append(self, log: str, rows: Sequence[Row]) -> None:
        """Adds rows to the log of that name."""
        self._lock.check()
        self._logs[log].append(rows)

    def _matching_manifest(self, config: ConfigDict, data: Dataset) -> Manifest:
        wanted = manifest.new(config, data)
        paths = [self._folder / manifest.NAME, *(log.path for log in self._logs.values())]
        if not any(path.exists() for path in paths):
            return wanted
        found = manifest.read(self._folder)
        manifest.check_same(found, wanted, self._folder)
        return found


@contextlib.contextmanager
def opened(
    folder: Path, config: ConfigDict, data: Dataset, registered: Families
) -> Iterator[Workdir]:
    """Locks `folder`, which is made if need be, for a run of `config`."""
    with Lock(folder).held() as lock:
        yield Workdir(folder, lock, config, data, registered)


def _add_new(items: list, item: object) -> None:
    if item not in items:
        items.append(item)

"""The files of a workdir's results. They only ever grow, by whole lines."""

import abc
import contextlib
import csv
import io
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sh_jax import files
from sh_jax.errors import InputError
from sh_jax.experiments import tuning
from sh_jax.experiments.cells import Cell, Row
from sh_jax.experiments.phis import SIGN
from sh_jax.experiments.tasks.angles import pair_names
from sh_jax.experiments.tasks.task import Task

_KEY = ("task", "matrix", "pipeline", "bits", "repetition")


class Log(abc.ABC):
    """One file, with a line for each job."""

    header = ""  # Its first line, if it has one.

    def __init__(self, path: Path) -> None:
        self.path = path

    def text(self) -> str:
        """The whole lines. An unfinished last one was cut off by a crash, or is being written."""
        content = self.path.read_bytes() if self.path.exists() else b""
        end = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
        if self.header and not end:  # A header is written at once, so it is always whole.
            end = len(content)
        return content[:end].decode("utf-8-sig", errors="replace")

    def parse(self, text: str) -> list[Row]:
        """The rows of `text()`."""
        rows = []
        for number, line in enumerate(text.splitlines(), 1):
            try:
                if number == 1 and self.header:
                    if ",".join(next(csv.reader([line]))) != self.header:
                        raise ValueError(f"the header should be {self.header}")
                elif line.strip(", "):
                    rows.append(self._row(line))
            except (ValueError, LookupError, TypeError, AttributeError, csv.Error) as error:
                raise InputError(
                    f"{self.path}, line {number}, is damaged ({error}). Mend the line, or delete "
                    "it to have its row computed again."
                ) from None
        return rows

    def append(self, rows: Sequence[Row]) -> None:
        """Adds all of the rows or, if the disk is full, none."""
        if self.header and not (self.path.exists() and self.path.stat().st_size):
            files.write_text(self.path, f"{self.header}\n")
        pending = "".join(f"{self._line(row)}\n" for row in rows).encode()
        with open(self.path, "ab", buffering=0) as stream:
            size = stream.tell()
            try:
                while pending:
                    pending = pending[stream.write(pending) :]
                os.fsync(stream.fileno())
            except OSError as error:
                with contextlib.suppress(OSError):
                    stream.truncate(size)
                raise OSError(error.errno, error.strerror, str(self.path)) from None

    def mend(self) -> None:
        """Drops an unfinished last line, and a header without rows. Only the writer may do this."""
        if not self.path.exists():
            return
        text = self.text().rstrip()
        if not any(line.strip(", ") for line in text.splitlines()[bool(self.header) :]):
            self.path.unlink()  # The columns of the rows to come may be others.
        elif not self.path.read_bytes().endswith((b"\n", b"\r")):
            files.write_text(self.path, f"{text}\n")

    @abc.abstractmethod
    def _line(self, row: Row) -> str: ...

    @abc.abstractmethod
    def _row(self, line: str) -> Row: ...


class CsvLog(Log):
    """Cells of the sign, with a column for each metric. One that does not apply is empty."""

    def __init__(self, path: Path, metrics: Sequence[str], tuning: bool = False) -> None:
        super().__init__(path)
        self.header = ",".join([*_KEY, *metrics])
        self._metrics = metrics
        self._tuning = tuning

    def _line(self, row: Row) -> str:
        cell = row.cell
        key = [cell.task, cell.matrix, cell.pipeline, cell.bits or None, row.repetition]
        text = io.StringIO()
        csv.writer(text, lineterminator="").writerow([*key, *map(row.metrics.get, self._metrics)])
        return text.getvalue()

    def _row(self, line: str) -> Row:
        fields = next(csv.reader([line]))
        if len(fields) != len(_KEY) + len(self._metrics):
            raise ValueError(f"{len(fields)} fields in place of {len(_KEY) + len(self._metrics)}")
        task, matrix, pipeline, bits, repetition, *values = fields
        if not values[-1] or (self._tuning and not values[0]):
            raise ValueError(f"no {self._metrics[0 if values[-1] else -1]}")
        metrics = {name: float(v) for name, v in zip(self._metrics, values, strict=True) if v}
        cell = Cell(task, matrix, pipeline, int(bits or 0))
        return Row(cell, int(repetition), metrics, self._tuning)


class MetricsLog(Log):
    """Any cell and any metrics, as JSON Lines."""

    def _line(self, row: Row) -> str:
        metrics = {name: _to_json(value) for name, value in row.metrics.items()}
        return _json_line(row, tuning=row.tuning, metrics=metrics)

    def _row(self, line: str) -> Row:
        record = json.loads(line)
        metrics = {name: float(value) for name, value in record["metrics"].items()}
        return Row(*_json_key(record), metrics, bool(record["tuning"]))


class LossLog(Log):
    """The networks' losses by epoch, as JSON Lines."""

    def _line(self, row: Row) -> str:
        return _json_line(row, losses=[_to_json(float(f"{loss:.6g}")) for loss in row.losses])

    def _row(self, line: str) -> Row:
        record = json.loads(line)
        return Row(*_json_key(record), {}, losses=tuple(map(float, record["losses"])))


def _json_line(row: Row, **values: object) -> str:
    return json.dumps({**row.cell._asdict(), "repetition": row.repetition, **values})


def _json_key(record: dict[str, Any]) -> tuple[Cell, int]:
    task, matrix, pipeline, bits, phi = (record[field] for field in Cell._fields)
    cell = Cell(str(task), str(matrix), str(pipeline), int(bits), str(phi))
    return cell, int(record["repetition"])


def _to_json(value: float) -> float | str:
    """JSON has no numbers for "nan" and "inf"."""
    return value if math.isfinite(value) else str(value)


class Logs:
    """A workdir's files.

    Attributes:
        by_name: those whose rows show that a job is done.
        losses: the one that only adds to them.
    """

    def __init__(self, workdir: Path, angles: Sequence[float]) -> None:
        errors = (tuning.RATE, "train_error")
        self.by_name: dict[str, Log] = {
            "results": CsvLog(workdir / "results.csv", (*errors, "test_error")),
            "tuning": CsvLog(workdir / "tuning.csv", (*errors, tuning.ERROR), tuning=True),
            "angles": CsvLog(workdir / "angles.csv", pair_names(angles)),
            "metrics": MetricsLog(workdir / "metrics.jsonl"),
        }
        self.losses = LossLog(workdir / "losses.jsonl")

    def all(self) -> list[Log]:
        """Every one of them."""
        return [*self.by_name.values(), self.losses]

    def texts(self) -> dict[str, str]:
        """The whole lines of each of `by_name`."""
        return {name: log.text() for name, log in self.by_name.items()}

    def parse(self, texts: dict[str, str]) -> list[Row]:
        """The rows of `texts()`, without their losses."""
        return [row for name, log in self.by_name.items() for row in log.parse(texts[name])]

    def with_losses(self, rows: list[Row]) -> list[Row]:
        """`rows`, each with the losses that were last written for it."""
        losses = {(r.cell, r.repetition): r.losses for r in self.losses.parse(self.losses.text())}
        return [
            row if row.tuning else row._replace(losses=losses.get((row.cell, row.repetition), ()))
            for row in rows
        ]

    def append(self, task: Task, rows: Sequence[Row]) -> None:
        """Adds the rows of one chunk."""
        first = rows[0]
        if first.losses and not first.tuning:
            self.losses.append(rows)  # First, so that no finished job lacks them.
        if task.table is None or first.cell.phi != SIGN:
            self.by_name["metrics"].append(rows)
        else:
            self.by_name["tuning" if first.tuning else task.table].append(rows)

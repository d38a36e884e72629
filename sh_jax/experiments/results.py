"""The CSV files of a workdir. They only ever grow, by whole rows."""

import contextlib
import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sh_jax import files
from sh_jax.errors import InputError
from sh_jax.experiments.angles import PAIR_KINDS
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.runner import Values

_KEY = ("task", "matrix", "pipeline", "bits", "repetition")


class Row(NamedTuple):
    """A finished repetition. A value is None where it does not apply, and NaN after divergence."""

    cell: Cell
    repetition: int
    values: Values


class Log:
    """One file of rows."""

    def __init__(self, path: Path, value_columns: Sequence[str]) -> None:
        self.path = path
        self.columns = [*_KEY, *value_columns]

    def text(self) -> str:
        """The whole lines. An unfinished last one was cut off by a crash, or is being written."""
        content = self.path.read_bytes() if self.path.exists() else b""
        return content[: _whole_lines(content)].decode("utf-8-sig", errors="replace")

    def parse(self, text: str) -> list[Row]:
        """The rows of `text()`."""
        rows = []
        for number, line in enumerate(text.splitlines(), 1):
            try:
                fields = next(csv.reader([line]))
                if number == 1 and fields != self.columns:
                    raise ValueError(f"the header should be {','.join(self.columns)}")
                if number > 1 and any(fields):
                    rows.append(self._row(fields))
            except (ValueError, csv.Error) as error:
                raise InputError(
                    f"{self.path}, line {number}, is damaged ({error}). Mend the line, or delete "
                    "it to have its row computed again."
                ) from None
        return rows

    def append(self, rows: Sequence[Row]) -> None:
        """Adds all of the rows or, if the disk is full, none."""
        if not self.path.exists() or not self.path.stat().st_size:
            files.write_text(self.path, ",".join(self.columns) + "\n")
        pending = _as_csv(rows).encode()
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
        """Drops an unfinished last line. Only the writer may do this."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if content and not content.endswith((b"\n", b"\r")):
            files.write_text(self.path, self.text().rstrip() + "\n")

    def _row(self, fields: list[str]) -> Row:
        if len(fields) != len(self.columns):
            raise ValueError(f"{len(fields)} fields in place of {len(self.columns)}")
        task, matrix, pipeline, bits, repetition, *values = fields
        if not values[-1]:
            raise ValueError(f"no {self.columns[-1]}")
        cell = Cell(task, matrix, pipeline, int(bits or 0))
        return Row(cell, int(repetition), tuple(float(v) if v else None for v in values))


def _as_csv(rows: Sequence[Row]) -> str:
    """None becomes an empty field."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cell, repetition, values in rows:
        bits = cell.bits or None
        writer.writerow([cell.task, cell.matrix, cell.pipeline, bits, repetition, *values])
    return text.getvalue()


def _whole_lines(content: bytes) -> int:
    """Their length. The header is written at once, so a first line is always whole."""
    return max(content.rfind(b"\n"), content.rfind(b"\r")) + 1 or len(content)


def logs_of(workdir: Path, angles: Sequence[float]) -> dict[str, Log]:
    """A workdir's files, by name."""
    columns = {
        "results": ("learning_rate", "train_error", "test_error"),
        "tuning": ("learning_rate", "train_error", "selection_error"),
        "angles": tuple(f"{kind}_{angle}" for kind in PAIR_KINDS for angle in angles),
    }
    return {name: Log(workdir / f"{name}.csv", values) for name, values in columns.items()}

"""Text tables of vectors: CSV, TSV, and the text of word2vec, fastText and GloVe."""

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sh_jax.data import ids
from sh_jax.data.source import Chunk, Columns
from sh_jax.data.table import Kind, Roles, Table
from sh_jax.data.text import cells, layout, lines, rows
from sh_jax.data.text.records import Record
from sh_jax.errors import InputError, shortened


def open_file(path: Path, columns: Columns) -> Table:
    """A text table."""
    read_lines = functools.partial(lines.lines_of, path, lines.encoding_of(path))
    form = layout.detect(path, read_lines, columns)
    claimed_rows = form.dialect.claimed_rows

    def read(roles: Roles) -> Iterator[Chunk]:
        parser = _Parser(path, form, roles, columns)
        records = form.dialect.split(path, read_lines())
        data = (record for record in records if record.line >= form.first_line)
        count = 0
        for chunk in rows.in_chunks(map(parser.row, data)):
            count += len(chunk.vectors)
            yield chunk
        if claimed_rows not in (None, count):
            raise InputError(
                f"{path} holds {count:,} rows, but its first line claims {claimed_rows:,}. "
                "If it was cut or joined on purpose, correct that line or remove it."
            )

    return Table(path, form.fields, read, claimed_rows)


class _Parser:
    """Turns records into rows, naming the line and column of what is wrong."""

    def __init__(self, path: Path, form: layout.Layout, roles: Roles, columns: Columns) -> None:
        self.path = path
        self.form = form
        self.roles = roles
        self.columns = columns
        self.of_lists = [form.fields[column].kind for column in roles.coordinates] == [Kind.LIST]
        self.dim: int | None = None
        self.has_spaced_ids = False

    def row(self, record: Record) -> rows.Row:
        width = len(self.form.fields)
        found = len(record.cells)
        if found < width or any(cell.strip() for cell in record.cells[width:]):
            noun = "column" if found == 1 else "columns"
            problem = f"the row has {found} {noun}, but the table has {width}"
            raise self._error(record, min(found, width), problem)
        if [record.cells[0].lstrip("\ufeff"), *record.cells[1:width]] == self.form.names:
            raise self._error(record, 0, "the header comes again, as when files are joined")
        id_ = self._id(record)
        label = self._label(record)
        return rows.Row(self._vector(record), id_, label)

    def _label(self, record: Record) -> str | None:
        if self.roles.label is None:
            return None
        label = record.cells[self.roles.label].strip()
        if not label:
            raise self._error(record, self.roles.label, "the cell is empty")
        return label

    def _id(self, record: Record) -> str | None:
        if self.roles.id is None:
            return None
        cell = record.cells[self.roles.id]
        if self.form.dialect.word_dim:
            return cell
        trimmed = cell.strip()
        if not trimmed and not self.roles.id_is_guess:
            raise self._error(record, self.roles.id, "the cell is empty")
        number = ids.from_savetxt(self.path, trimmed)
        if number != trimmed:
            return number
        if cell == trimmed or self.form.dialect.padded or not trimmed or trimmed.isdecimal():
            return trimmed
        if not self.has_spaced_ids:
            self.has_spaced_ids = True
            warnings.warn(
                f"{self.path}, line {record.line}: keeping the spaces around the id {cell[:40]!r}.",
                stacklevel=2,
            )
        return cell

    def _vector(self, record: Record) -> np.ndarray:
        coordinates = self.roles.coordinates
        items = [record.cells[column] for column in coordinates]
        try:
            if not self.of_lists:
                return cells.parse_numbers(items, self.form.decimal_comma)
            vector = cells.parse_list(items[0], self.dim)
        except cells.BadCell as error:
            column = coordinates[0 if self.of_lists else error.position]
            problem = str(error) if self.of_lists else error.with_advice(self.columns)
            raise self._error(record, column, problem) from None
        self.dim = len(vector)
        return vector

    def _error(self, record: Record, column: int, problem: str) -> InputError:
        names = self.form.names or []
        name = f" ({shortened(names[column])})" if column < len(names) and names[column] else ""
        return InputError(f"{self.path}, line {record.line}, column {column + 1}{name}: {problem}.")

"""CSV, TSV and other text tables of vectors."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sh_jax import checks, limits
from sh_jax.data import roles, source
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.data.text import dialect
from sh_jax.data.text.cells import Record, list_items, numbers_in, records
from sh_jax.data.text.dialect import Dialect
from sh_jax.data.text.lines import encoding_of, lines_of
from sh_jax.errors import InputError

_CHUNK_CELLS = 1 << 18


def open_delimited(path: Path, columns: Columns) -> Source:
    """A text table, gzipped or not."""
    encoding = encoding_of(path)
    form = dialect.detect(path, lines_of(path, encoding), columns)
    chosen = roles.assign(path, form.names, form.is_list, columns)

    def chunks() -> Iterator[Chunk]:
        parser = _Parser(path, form, chosen)
        found = records(path, lines_of(path, encoding), form.delimiter)
        rows = (parser.row(record) for record in found if record[0] >= form.first_line)
        for first in rows:
            vectors, ids, labels = zip(
                first, *itertools.islice(rows, _CHUNK_CELLS // len(first[0])), strict=True
            )
            extras = ((chosen.id, ids), (chosen.label, labels))
            yield Chunk(np.stack(vectors), *(None if i is None else list(v) for i, v in extras))

    return Source(path, chunks, order=source.order_of(form.names, chosen.coordinates))


def read_column(path: Path, rows: int) -> list[str]:
    """A value a line. The first line is taken for a header only if it says so."""
    lines = [line.strip() for line in lines_of(path, encoding_of(path))]
    values = [line for line in lines if line]
    first = values[0].strip('"') if values else ""
    if roles.names_a_role(first, Columns()) and (
        len(values) > rows or first.lower() in ("id", "label")
    ):
        values = values[1:]
    if len(values) > 2 and all(re.match(rf"{i}[,;\t]", v) for i, v in enumerate(values[-rows:])):
        raise InputError(f"{path} has row numbers before its values; save it with index=False.")
    if len(values) != rows:
        raise InputError(f"{path} has {len(values):,} values, not one for each of {rows:,} rows.")
    quoted = (len(value) > 1 and value[0] == value[-1] == '"' for value in values)
    return [v[1:-1].replace('""', '"') if q else v for v, q in zip(values, quoted, strict=True)]


class _Parser:
    """Turns records into (vector, id, label), naming the line and column of what is wrong."""

    def __init__(self, path: Path, form: Dialect, chosen: roles.Roles) -> None:
        self.path, self.form, self.chosen = path, form, chosen
        self.of_lists = form.is_list[chosen.coordinates[0]]
        self.dim = 0
        # Row numbers are left out in silence, but names that were the index are worth a word.
        self.unused_index = (form.names or ["?"])[0] == "" and 0 not in chosen.named

    def row(self, record: Record) -> tuple[np.ndarray, str, str]:
        line, cells = record
        width = len(self.form.is_list)
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            problem = f"the row has {len(cells)} columns, but the table has {width}"
            raise self._error(line, min(len(cells), width), problem)
        if (names := self.form.names) and cells[0] == names[0] and cells[:width] == names:
            raise self._error(line, 0, "the header comes again, as when files are joined")
        if self.unused_index and not numbers_in(cells[0]):
            self.unused_index = False
            roles.warn_left_out(self.path, ["#1"])
        id_, label = (self._text(line, cells, i) for i in (self.chosen.id, self.chosen.label))
        return self._vector(line, cells), id_, label

    def _text(self, line: int, cells: list[str], column: int | None) -> str:
        if column is not None and not cells[column].strip():
            raise self._error(line, column, "the cell is empty")
        return "" if column is None else cells[column].strip()

    def _vector(self, line: int, cells: list[str]) -> np.ndarray:
        columns = self.chosen.coordinates
        items = [cells[i] for i in columns]
        if self.of_lists:
            items = list_items(items[0]) or []
            if not items or len(items) != (self.dim or len(items)):
                problem = f"expected a list of {self.dim or 'some'} numbers, got {len(items)}"
                raise self._error(line, columns[0], problem)
            columns = columns * len(items)
        if not self.dim:
            self.dim = checks.as_int(
                f"{self.path}: the dimension", len(items), high=limits.DIMENSION
            )
        comma = self.form.decimal_comma and not self.of_lists
        if (vector := _floats(items, comma)) is not None and np.isfinite(vector).all():
            return vector
        raise next(
            self._error(line, column, problem)
            for column, item in zip(columns, items, strict=True)
            if (problem := _fault(item.strip(), comma))
        )

    def _error(self, line: int, column: int, problem: str) -> InputError:
        names = self.form.names or []
        name = f" ({names[column]})" if column < len(names) and names[column] else ""
        return InputError(f"{self.path}, line {line}, column {column + 1}{name}: {problem}.")


def _floats(items: list[str], decimal_comma: bool) -> np.ndarray | None:
    joined = "".join(items)
    if "_" in joined or (decimal_comma and "." in joined):  # Python would read 1_2 as 12.
        return None
    with contextlib.suppress(ValueError):
        return np.array(
            [i.replace(",", ".") for i in items] if decimal_comma else items, np.float64
        )
    return None


def _fault(item: str, decimal_comma: bool) -> str:
    value = _floats([item], decimal_comma)
    if value is not None:
        kind = "NaN" if math.isnan(value[0]) else "infinite"
        return "" if math.isfinite(value[0]) else f"the value is {kind}"
    if not item:
        return "the cell is empty"
    if item == "...":
        return "the list was shortened with '...' when it was printed, so its values are lost"
    if _floats([item], not decimal_comma) is not None:
        return f"{item!r} has another decimal mark than the first rows"
    return (
        f"{item[:40]!r} is not a number (if the column is no coordinate, name it in --id_column, "
        "--label_column or --ignore_columns)"
    )

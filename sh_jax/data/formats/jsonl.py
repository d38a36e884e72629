"""JSON Lines: a record on each line. The members of a nested object are columns such as `a.b`.

Python's parser reads the lines. pyarrow's would guess types, and so turn ids that look like dates
into timestamps, and long ones into floats.
"""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sh_jax.data import compression, ids, roles
from sh_jax.data.source import Chunk, Columns
from sh_jax.data.table import SAMPLE_ROWS, Field, Kind, Roles, Table
from sh_jax.data.text import cells, lines, rows
from sh_jax.errors import InputError, shortened

# An object's members by their names, or an array's items by their positions.
Record = dict[str | int, object]

_NOT_LINES = (
    "JSON Lines has a whole object on each line, as pandas writes with "
    "to_json(path, orient='records', lines=True)"
)


def open_file(path: Path, columns: Columns) -> Table:
    """A JSON Lines file."""
    encoding = lines.encoding_of(path)
    sample = [record for _, record in itertools.islice(_records(path, encoding), SAMPLE_ROWS)]
    if not sample:
        raise InputError(f"{path} holds no rows.")
    if len(sample) == 1 and compression.format_suffix(path) == ".json":
        raise InputError(f"{path} is one JSON document. {_NOT_LINES}, and is named .jsonl.")
    keys = list(dict.fromkeys(key for record in sample for key in record))
    fields = [_field(key, [record.get(key) for record in sample]) for key in keys]

    def read(chosen: Roles) -> Iterator[Chunk]:
        parser = _Parser(table, keys, chosen, columns)
        records = _records(path, encoding)
        return rows.in_chunks(parser.row(line, record) for line, record in records)

    table = Table(path, fields, read)
    return table


def _records(path: Path, encoding: lines.Encoding) -> Iterator[tuple[int, Record]]:
    """The number and the record of each line that is not empty."""
    for number, line in enumerate(lines.lines_of(path, encoding), 1):
        text = line.strip().lstrip("\ufeff")  # Files that were joined keep their byte order marks.
        if not text:
            continue
        try:
            yield number, _as_record(json.loads(text))
        except json.JSONDecodeError as error:
            advice = f" {_NOT_LINES}." if number == 1 else ""
            raise InputError(
                f"{path}, line {number}: not JSON, or cut off ({error.msg} at character "
                f"{error.pos + 1}).{advice}"
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: {shortened(error)}.") from None


def _as_record(value: object) -> Record:
    if isinstance(value, dict):
        return dict(_members(value, prefix=""))
    if isinstance(value, list) and value and not _is_vector(value):
        return dict(enumerate(value))
    if isinstance(value, list) and any(isinstance(item, list) for item in value[1:]):
        return dict(enumerate(value))  # A numeric id, then its vector.
    return {0: value}


def _members(value: dict[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for name, member in value.items():
        if isinstance(member, list) and len(member) == 1 and isinstance(member[0], dict):
            member = member[0]  # As in the answers of embedding services.
        if isinstance(member, dict):
            yield from _members(member, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", member


def _unwrapped(value: object) -> object:
    """The vector in a list of the shape (1, dim)."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value


def _is_vector(value: object) -> bool:
    """Whether it is meant as one. Reading it checks every item."""
    if isinstance(value, str):
        return cells.is_list(value)
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    if not isinstance(value, list) or not value:
        return False
    first = value[0]
    return isinstance(first, int | float) or (isinstance(first, str) and cells.is_fraction(first))


def _field(key: str | int, values: Sequence[object]) -> Field:
    name = key if isinstance(key, str) else None
    filled = [value for value in values if value is not None]
    vectors = [_unwrapped(value) for value in filled if _is_vector(value)]
    if vectors and len(vectors) >= len(filled) / 2:
        text = vectors[0] if isinstance(vectors[0], str) else json.dumps(vectors[0])
        return Field(name, Kind.LIST, cells.sample_of([text], Kind.LIST))
    if all(isinstance(value, int | float) for value in filled):
        return Field(name, Kind.NUMBER, cells.sample_of(list(map(str, filled)), Kind.NUMBER))
    is_nested = any(isinstance(value, list | dict) for value in filled)
    return Field(name, Kind.OTHER if is_nested else Kind.TEXT)


class _Parser:
    """Turns records into rows, naming the line and the member that is wrong."""

    def __init__(
        self, table: Table, keys: Sequence[str | int], chosen: Roles, columns: Columns
    ) -> None:
        self.table = table
        self.keys = keys
        self.chosen = chosen
        self.columns = columns
        self.seen = set(keys)
        self.has_late_members = False
        self.dim: int | None = None

    def row(self, line: int, record: Record) -> rows.Row:
        if not self.has_late_members and not self.seen.issuperset(record):
            self.has_late_members = True
            late = [f"{key} (from line {line})" for key in record if key not in self.seen]
            roles.warn_left_out(self.table, late, self.columns)
        return rows.Row(
            self._vector(line, record),
            self._text(line, record, self.chosen.id, may_be_missing=self.chosen.id_is_guess),
            self._text(line, record, self.chosen.label, may_be_missing=False),
        )

    def _value(self, line: int, record: Record, column: int) -> object:
        value = record.get(self.keys[column])
        if value is None:
            raise self._error(line, column, "the value is missing")
        return value

    def _text(
        self, line: int, record: Record, column: int | None, may_be_missing: bool
    ) -> str | None:
        if column is None:
            return None
        if may_be_missing and record.get(self.keys[column]) is None:
            return ""
        value = self._value(line, record, column)
        if isinstance(value, list | dict | bool):
            return json.dumps(value, ensure_ascii=False)
        return ids.as_text(self.table.path, value)

    def _vector(self, line: int, record: Record) -> np.ndarray:
        coordinates = self.chosen.coordinates
        values = [self._value(line, record, column) for column in coordinates]
        of_lists = len(coordinates) == 1 and self.table.fields[coordinates[0]].kind is Kind.LIST
        try:
            vector = self._list(_unwrapped(values[0])) if of_lists else _floats(values)
        except cells.BadCell as error:
            column = coordinates[0 if of_lists else error.position]
            problem = str(error) if of_lists else error.with_advice(self.columns)
            raise self._error(line, column, problem) from None
        self.dim = len(vector)
        return vector

    def _list(self, value: object) -> np.ndarray:
        if not isinstance(value, list):
            return cells.parse_list(str(value), self.dim)
        if value and isinstance(value[0], list):
            raise cells.BadCell(f"expected one list of numbers, got {len(value)} lists")
        cells.check_length(len(value), self.dim)
        return _floats(value)

    def _error(self, line: int, column: int, problem: str) -> InputError:
        title = shortened(self.table.title(column))
        return InputError(f"{self.table.path}, line {line}, {title}: {problem}.")


def _floats(values: Sequence[object]) -> np.ndarray:
    if set(map(type, values)) <= {float, int, bool}:
        try:
            vector = np.array(values, np.float64)
        except OverflowError:
            vector = np.array([np.inf])
        if np.isfinite(vector).all():
            return vector
    # Numbers in quotes are read as text, and so is a fault, which then gets its name.
    return cells.parse_numbers([v if isinstance(v, str) else json.dumps(v) for v in values])

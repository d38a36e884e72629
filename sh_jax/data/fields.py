"""Gives types to the columns that an index keeps as fields, where a file has only text.

A column is converted only if every cell is plainly of one type. So `007` and `1e5` stay text.
"""

import ast
import datetime
import json
import re
import uuid
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from sh_jax.data.ids import as_texts, is_integer
from sh_jax.data.source import Source
from sh_jax.errors import InputError, shortened

_FLOAT = re.compile(r"-?((0|[1-9]\d{0,14})(\.\d+)?|\d(\.\d+)?[eE][-+]\d+|\d\.\d+[eE]\d+)", re.A)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
# A number or a date, in any country's spelling.
_LIKE_A_VALUE = re.compile(r"\W{0,2}\d[\d\W]*|(\d\d?\W)?[A-Z][a-z]{2,8}\W+(\d\d?\W+)?\d{4}")
# Among text they are text: NA is Namibia.
_NULLS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "\\N")


def typed(
    file: Source, fields: Mapping[str, list[Any]], wanted: Mapping[str, str]
) -> dict[str, list[Any]]:
    """The file's fields, each of the type in `wanted`, or else of the type that it has or shows."""
    converted = {}
    for name, values in fields.items():
        type_ = wanted.get(name, "unknown")
        if any(isinstance(value, bytes | uuid.UUID) for value in values):  # As HDF5's text is.
            texts = as_texts(file.path, values)
            values = [None if v is None else text for v, text in zip(values, texts, strict=True)]
        is_text = all(isinstance(value, str | None) for value in values)
        if type_ == "text":
            values = [_as_text(value) for value in values]
        elif is_text and type_ != "unknown":
            values = _converted(file, name, values, type_)
        elif is_text and name in file.untyped:
            values = _guessed(file, name, values)
        converted[name] = values
    return converted


def _as_text(value: object) -> object:
    """7 is text in a field of text, as it is among text ids."""
    return str(value) if type(value) is int else value


def _converted(file: Source, name: str, cells: list[str | None], type_: str) -> list[Any]:
    values = []
    for row, cell in enumerate(cells):
        try:
            values.append(_parsed(cell, _PARSERS[type_]))
        except ValueError:
            raise InputError(
                f"{file.path}: the index's field {name!r} has {type_} values, and "
                f"{shortened(cell)!r} in row {row:,} (counting from 0) is none. For text, build "
                f"the index with --fields={name}:text."
            ) from None
    return values


def _guessed(file: Source, name: str, cells: list[str | None]) -> list[Any]:
    if all(cell is None or cell in _NULLS for cell in cells):
        return cells
    for parse in (_number, _boolean, _moment, _texts):
        try:
            return [_parsed(cell, parse) for cell in cells]
        except ValueError:
            continue
    filled = [cell for cell in cells if cell]
    if sum(bool(_LIKE_A_VALUE.fullmatch(cell)) for cell in filled) > len(filled) / 2:
        odd = next((cell for cell in filled if not _is_plain(cell)), filled[0])
        warnings.warn(
            f"{file.path}: the field {name!r} is stored as text, since {shortened(odd, 40)!r} is "
            f"no plain number or ISO 8601 date. If that is right, write --fields={name}:text.",
            stacklevel=2,
        )
    return cells


def _is_plain(cell: str) -> bool:
    return (
        cell in _NULLS
        or is_integer(cell)
        or bool(_FLOAT.fullmatch(cell) or _MOMENT.fullmatch(cell))
    )


def _parsed(cell: str | None, parse: Callable[[str], object]) -> object:
    return None if cell is None or cell in _NULLS else parse(cell)


def _number(cell: str) -> int | float:
    if is_integer(cell):
        return int(cell)
    if not _FLOAT.fullmatch(cell):
        raise ValueError(cell)
    return float(cell)


def _boolean(cell: str) -> bool:
    return bool(("false", "true").index(cell.lower()))


def _moment(cell: str) -> datetime.datetime:
    if not _MOMENT.fullmatch(cell):
        raise ValueError(cell)
    return datetime.datetime.fromisoformat(cell)


def _texts(cell: str) -> list[str]:
    """A list as JSON has it, or as Python prints it."""
    if not cell.startswith("[") or re.search(r"'\s+'", cell):  # Python would join NumPy's items.
        raise ValueError(cell)
    try:
        items = ast.literal_eval(cell) if cell.startswith("['") else json.loads(cell)
    except (SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError(cell) from None
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ValueError(cell)
    return items


_PARSERS: dict[str, Callable[[str], object]] = {
    "integer": _number,
    "large integer": _number,
    "float": _number,
    "boolean": _boolean,
    "timestamp": _moment,
    "UTC timestamp": _moment,
    "list of text": _texts,
}

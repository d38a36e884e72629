"""Works out a text table's delimiter, decimal mark and header from its first lines."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sh_jax import limits
from sh_jax.data.source import Columns
from sh_jax.data.text.cells import NUMBER, Record, list_items, numbers_in, records, usual_width
from sh_jax.data.text.header import split_header
from sh_jax.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 64
_SAMPLE_CHARACTERS = 1 << 18
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Dialect(NamedTuple):
    """How a table is written."""

    delimiter: str
    decimal_comma: bool
    names: list[str] | None
    first_line: int  # Of the data.
    is_list: list[bool]  # For each column.


def detect(path: Path, lines: Iterator[str], columns: Columns) -> Dialect:
    """The dialect of the table that starts with these lines."""
    sample, size, filled = [], 0, 0
    for line in lines:
        sample.append(line)
        size, filled = size + len(line), filled + bool(line.strip(" \t\r\n,;"))
        if filled >= _SAMPLE_LINES or (filled >= 8 and size > _SAMPLE_CHARACTERS):
            break
    # A sample must not end inside quotes, which may span the lines of a printed array.
    quotes = sum(line.count('"') for line in sample)
    while quotes % 2 and size < 2 * limits.LINE_CHARACTERS and (line := next(lines, "")):
        sample.append(line)
        quotes, size = quotes + line.count('"'), size + len(line)
    readings = {delimiter: _leniently(path, sample, delimiter) for delimiter in _DELIMITERS}
    fits = {delimiter: _fit(rows) for delimiter, rows in readings.items()}
    if any(fits[other] > filled / 2 for other in _DELIMITERS[:-1]):
        del fits[" "]  # A column of prose may have more numbers in it than the vectors do.
    delimiter = max(fits, key=lambda delimiter: fits[delimiter])
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in readings[delimiter]]
    if not any(numbers_in(cell) for _, cells in rows for cell in cells):
        collections.deque(records(path, sample, ","), maxlen=0)  # Quotes may be the cause.
        raise InputError(f"{path} has no rows of numbers in its first lines.")
    names, rows = split_header(path, rows, columns)
    width = len(names) if names else usual_width(rows)
    if all(cells[width - 1 :] == [""] for _, cells in rows) and not (names and names[-1]):
        width -= 1  # A delimiter ends each line.
    typical = next((c for _, c in rows if all(c[1:width]) and any(map(numbers_in, c))), rows[0][1])
    is_list = [
        # A lone number in round brackets is an accountant's negative.
        list_items(cell) is not None and numbers_in(cell) > cell.startswith("(")
        for cell in typical
    ]
    is_list = (is_list + [False] * width)[:width]
    comma = _has_decimal_commas(path, rows, delimiter)
    return Dialect(delimiter, comma, names and names[:width], rows[0][0], is_list)


def _leniently(path: Path, sample: list[str], delimiter: str) -> list[Record]:
    rows: list[Record] = []
    try:
        rows.extend(records(path, sample, delimiter))
    except InputError:
        return rows  # If this is the delimiter, reading the data meets the error again.
    return rows


def _fit(rows: list[Record]) -> int:
    """The numbers that a delimiter yields, less the signs that it cuts through decimal commas."""
    cells = [cell for _, row in rows for cell in row]
    return sum(numbers_in(cell) - bool(re.fullmatch(r"\d+;[-+\d.]+", cell)) for cell in cells)


def _has_decimal_commas(path: Path, rows: list[Record], delimiter: str) -> bool:
    numbers = [cell for _, cells in rows for cell in cells if NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if commas and delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for cell in commas):
        raise InputError(
            f"{path}: the comma in {commas[0]} could mark decimals or thousands; "
            "save the numbers with a point and no grouping."
        )
    points = sum("." in cell for cell in numbers)
    return len(commas) > points or (delimiter == ";" and not points)

"""Works out a text table's delimiter, decimal mark and header from its first lines.

Where two readings are both likely, it refuses: a silent misread is worse than a question.
"""

import collections
import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from sh_jax import limits
from sh_jax.data import roles
from sh_jax.data.source import Columns
from sh_jax.errors import InputError

Record = tuple[int, list[str]]  # The number of its first line, and its cells.

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 64
_SAMPLE_CHARACTERS = 1 << 18
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LIST = re.compile(r"[\[({](.*)[\])}]", re.S)


class Dialect(NamedTuple):
    """How a table is written."""

    delimiter: str
    decimal_comma: bool
    names: list[str] | None
    first_line: int  # Of the data.
    is_list: list[bool]  # For each column.


def records(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows that are not empty."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: the quotes do not pair up ({error}).") from None


def list_items(cell: str) -> list[str] | None:
    """The items of `[1, 2]`, or of `[1 2]` as NumPy prints it; None if the cell is no list."""
    if not (found := _LIST.fullmatch(cell.strip())):
        return None
    return found[1].split("," if "," in found[1] else None)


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
    delimiter = max(readings, key=lambda delimiter: _fit(readings[delimiter]))
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in readings[delimiter]]
    if not any(_numbers(cell) for _, cells in rows for cell in cells):
        collections.deque(records(path, sample, ","), maxlen=0)  # Quotes may be the cause.
        raise InputError(f"{path} has no rows of numbers in its first lines.")
    names, rows = _split_header(path, rows, columns)
    width = len(names) if names else _usual_width(rows)
    if all(cells[width - 1 :] == [""] for _, cells in rows) and not (names and names[-1]):
        width -= 1  # A delimiter ends each line.
    is_list = [
        # A lone number in round brackets is an accountant's negative.
        list_items(cell) is not None and _numbers(cell) > cell.startswith("(") for cell in rows[0][1]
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
    return sum(_numbers(cell) - bool(re.fullmatch(r"\d+;[-+\d.]+", cell)) for cell in cells)


def _usual_width(rows: list[Record]) -> int:
    widths = (len(cells) for _, cells in rows if any(map(_numbers, cells)))
    return next(iter(statistics.multimode(widths)), len(rows[0][1]))


def _numbers(cell: str) -> int:
    return sum(bool(_NUMBER.fullmatch(item.strip())) for item in list_items(cell) or [cell])


def _split_header(
    path: Path, rows: list[Record], columns: Columns
) -> tuple[list[str] | None, list[Record]]:
    """The names if there are any, and the rows of data. Titles and comments above them go."""
    width = _usual_width(rows)

    def is_preamble(record: Record) -> bool:
        cells = record[1]
        filled = len(cells) - cells.count("")
        numbers = sum(bool(_numbers(cell)) for cell in cells)
        comment = re.match(r"#( |$)", cells[0]) or (
            cells[0].startswith("#") and len(cells) != width
        )
        # A title may hold a number, such as a year, but is not most of a row.
        prose = not _numbers(cells[0]) and filled < width / 2 and cells[0] != ""
        return bool(comment or prose or not numbers)

    above = list(itertools.takewhile(is_preamble, rows))
    rows = rows[len(above) :]
    if not rows:
        raise InputError(f"{path} has no rows of numbers in its first lines.")
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    names = _names_above(path, above, width, columns) if above else None
    if columns.header == "no":
        return None, ([above[-1]] if names else []) + rows
    if not names and (columns.header == "yes" or _is_header(path, line, first, rest, columns)):
        names, rows = first, rows[1:]
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    return names, rows


def _names_above(path: Path, above: list[Record], width: int, columns: Columns) -> list[str] | None:
    # The nearest row, unless one further up names an id or a label and this one holds their units.
    for line, cells in sorted(
        reversed(above), key=lambda row: not any(roles.names_a_role(c, columns) for c in row[1])
    ):
        names = cells[1:] if cells[0] == "#" and len(cells) > width else cells
        names = [
            names[0].removeprefix("#").strip() or names[0],
            *names[1:],
        ]  # As np.savetxt has it.
        if cells[0].startswith("#") and len(names) != width:
            continue
        if width > 1 and not any(names[1:]):  # A title, which a spreadsheet pads with empty cells.
            continue
        if len(names) == width:
            return names
        if line == above[-1][0] and len(names) > width / 2 and not any(" " in n for n in names):
            raise InputError(
                f"{path}, line {line}: the header has {len(names)} names, but the rows have "
                f"{width} columns."
            )
    return None


def _is_header(
    path: Path, line: int, first: list[str], rest: list[list[str]], columns: Columns
) -> bool:
    """Whether a row that has numbers in it names the columns, as pandas does with 0, 1, 2."""
    numbers, texts = [c for c in first if _numbers(c)], [c for c in first if not _numbers(c)]
    counts_from = [n for n in (0, 1) if numbers == [str(n + i) for i in range(len(numbers))]]
    if any(roles.names_a_role(text, columns) for text in texts) or (counts_from and not first[0]):
        return True
    if counts_from != [0] or len(numbers) < 2:
        return False
    below = [cell for cells in rest for cell in cells if _numbers(cell)]
    if sum(not cell.lstrip("-").isdecimal() for cell in below) > len(below) / 2:
        return True
    raise InputError(
        f"{path}, line {line}: 0, 1, ... could be a header or a vector; "
        "say which with --header=yes or --header=no."
    )


def _has_decimal_commas(path: Path, rows: list[Record], delimiter: str) -> bool:
    numbers = [cell for _, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if commas and delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for cell in commas):
        raise InputError(
            f"{path}: the comma in {commas[0]} could mark decimals or thousands; "
            "save the numbers with a point and no grouping."
        )
    points = sum("." in cell for cell in numbers)
    return len(commas) > points or (delimiter == ";" and not points)

"""The records of a text table, and what their cells look like."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

from sh_jax import limits
from sh_jax.errors import InputError

Record = tuple[int, list[str]]  # The number of its first line, and its cells.

NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_LIST = re.compile(r"\[\[(.*)\]\]|[\[({](.*)[\])}]", re.S)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def records(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows that are not empty."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if delimiter == "\t" and reader.line_num > number and "\t" in "".join(cells):
                raise csv.Error("a quote runs on over other rows")
            if any(cell.strip() for cell in cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: the quotes do not pair up ({error}).") from None


def list_items(cell: str) -> list[str] | None:
    """The items of `[1, 2]`, or of a list as NumPy prints it; None if the cell is no list."""
    if not (found := _LIST.fullmatch(cell.strip())):
        return None
    items = _NUMPY_SCALAR.sub(r"\1", found[1] or found[2] or "")
    return items.split("," if "," in items else None)


def numbers_in(cell: str) -> int:
    """1 for a number, 0 for text, and more for a list."""
    return sum(bool(NUMBER.fullmatch(item.strip())) for item in list_items(cell) or [cell])


def usual_width(rows: list[Record]) -> int:
    """The commonest number of cells among the rows that have numbers."""
    widths = (len(cells) for _, cells in rows if any(map(numbers_in, cells)))
    return next(iter(statistics.multimode(widths)), len(rows[0][1]))


def mostly_fractions(rows: Iterable[list[str]]) -> bool:
    """Whether most of these rows' numbers are not written as integers."""
    whole = [cell.lstrip("-").isdecimal() for cells in rows for cell in cells if numbers_in(cell)]
    return sum(whole) < len(whole) / 2

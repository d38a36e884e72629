"""Tells a text table's header and titles from its data.

Where two readings are both likely, it refuses: a silent misread is worse than a question.
"""

import re
from pathlib import Path

from sh_jax.data import roles
from sh_jax.data.source import Columns
from sh_jax.data.text.cells import Record, mostly_fractions, numbers_in, usual_width
from sh_jax.errors import InputError

_MISSING = re.compile(r"n/?a|null|none|missing|\?|\[\]|#.+[!?]|#n/a", re.I)


def split_header(
    path: Path, rows: list[Record], columns: Columns
) -> tuple[list[str] | None, list[Record]]:
    """The names if there are any, and the rows of data. Titles and comments above them go."""
    width = usual_width(rows)
    start = _first_data_row(rows, width)
    above, rows = rows[:start], rows[start:]
    if not rows:
        raise InputError(f"{path} has no rows of numbers in its first lines.")
    names = _names_above(path, above, width, columns)
    if columns.header == "no":
        return None, ([above[-1]] if names else []) + rows
    # Names such as 0, 1, 2 go before a title that happens to have as many cells.
    numbered = _counts_from(rows[0][1]) == 0 and all(" " in name for name in (names or [])[:1])
    if (not names or numbered) and (columns.header == "yes" or _is_header(path, rows, columns)):
        names, rows = rows[0][1], rows[1:]
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    if not names:
        _refuse_row_numbers(path, rows, columns)
    return names, rows


def _first_data_row(rows: list[Record], width: int) -> int:
    """A row that lacks its values is data too, so that it is reported and not dropped."""
    after_names = False
    for number, (_, cells) in enumerate(rows):
        filled, full = len(cells) - cells.count(""), len(cells) == width
        if re.match(r"#( |$)", cells[0]) or (cells[0].startswith("#") and not full):
            continue
        if full and (any(map(_MISSING.fullmatch, cells)) or (after_names and "" in cells[1:])):
            return number
        # A title may hold a number, such as a year, but is not most of a row.
        prose = not numbers_in(cells[0]) and filled < width / 2 and cells[0] != ""
        if any(map(numbers_in, cells)) and not prose:
            before = rows[number - 1][1] if number and not after_names else []
            lone_id = len(before) == width > 1 and cells[0] and not numbers_in(cells[0])
            return number - bool(lone_id and not any(before[1:]) and _counts_from(cells) is None)
        after_names |= full and any(cells[1:])
    return len(rows)


def _names_above(path: Path, above: list[Record], width: int, columns: Columns) -> list[str] | None:
    # The nearest row, unless one further up names an id or a label and this one holds their units.
    telling = [row for row in above if any(roles.names_a_role(c, columns) for c in row[1])]
    for line, cells in reversed(above + telling):
        names = cells[1:] if cells[0] == "#" and len(cells) > width else list(cells)
        names[0] = names[0].removeprefix("#").strip() or names[0]  # As np.savetxt writes it.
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


def _counts_from(cells: list[str]) -> int | None:
    """0 or 1, if the numbers among the cells count up from there."""
    numbers = [cell for cell in cells if numbers_in(cell)]
    starts = (n for n in (0, 1) if numbers == [str(n + i) for i in range(len(numbers))])
    return next(starts, None) if numbers else None


def _is_header(path: Path, rows: list[Record], columns: Columns) -> bool:
    """Whether a row that has numbers in it names the columns, as pandas does with 0, 1, 2."""
    (line, first), fractions = rows[0], mostly_fractions(cells for _, cells in rows[1:])
    start, count = _counts_from(first), sum(map(numbers_in, first))
    has_role = any(roles.names_a_role(cell, columns) for cell in first if not numbers_in(cell))
    if not count or mostly_fractions([first]):
        return False
    if (has_role and (fractions or start is not None)) or (start is not None and not first[0]):
        return True
    if start == 0 and count > 1 and fractions:
        return True
    if has_role or (start == 0 and count > 1) or (start == 1 and count > 2 and fractions):
        raise InputError(
            f"{path}, line {line}: {', '.join(first[:3])}, ... could be a header or a vector; "
            "say which with --header=yes or --header=no."
        )
    return False


def _refuse_row_numbers(path: Path, rows: list[Record], columns: Columns) -> None:
    chosen = {name.lstrip("#") for name in (columns.id, columns.label, *columns.ignore)}
    firsts = [cells[0] for _, cells in rows]
    counting = (
        len(rows) > 2 and all(map(str.isdecimal, firsts)) and _counts_from(firsts) is not None
    )
    lists = any(numbers_in(cell) > 1 for cell in rows[0][1])
    if counting and not lists and "1" not in chosen and mostly_fractions(c[1:] for _, c in rows):
        raise InputError(
            f"{path}: column 1 counts the rows. Pass --id_column=1 if it is an index, or "
            "--header=no if it is a coordinate."
        )

"""Which of a table's columns are ids, labels and coordinates."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sh_jax.data.source import Columns
from sh_jax.errors import InputError, unknown

_ROW_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|level_\d+|#")
_NO_COORDINATE = re.compile(
    r"(?i:(^|[ _.-])(ids?|idx|index|key|uuid|row|rowid|docid|no|number|name|labels?|class|target"
    r"|digit|category|cluster|split|time|timestamp|date|year)$|^(id|label)[ _.-])|[a-z]I[dD]$"
)


class Roles(NamedTuple):
    """Column numbers, from 0."""

    coordinates: list[int]
    id: int | None
    label: int | None
    named: set[int | None]  # All that the user chose.


def names_a_role(name: str, columns: Columns) -> bool:
    """Whether this text looks like the name of a column of ids or labels."""
    chosen = (columns.id, columns.label, columns.vector, *columns.ignore)
    plain = name == "Unnamed: 0" or (" " not in name and bool(_NO_COORDINATE.search(name)))
    return plain or (name in chosen and not name.isdecimal() and name != "")


def assign(
    path: Path, names: Sequence[str] | None, is_list: Sequence[bool], columns: Columns
) -> Roles:
    """The user's choices, completed from the header. What is left out unasked gets a warning."""
    everything = range(len(is_list))

    def find(choice: str) -> int | None:
        if not choice:
            return None
        matches = [i for i, name in enumerate(names or ()) if name == choice]
        if len(matches) > 1:
            raise InputError(
                f"{path} has {len(matches)} columns named {choice!r}; give a position."
            )
        digits = choice.removeprefix("#")
        place = [int(digits) - 1] if digits.isdecimal() and int(digits) - 1 in everything else []
        if matches and place and matches != place:
            raise InputError(
                f"{path}: {choice} could be a column's name or its position; "
                f"write '#{matches[0] + 1}' for the first, or '#{digits}' for the second."
            )
        if matches or place:
            return (matches or place)[0]
        if names is None:
            raise InputError(
                f"{path} has no header, so {choice!r} must be a position from 1 to {len(is_list)}."
            )
        raise unknown(f"column in {path}:", choice, [*names[:40], *["..."] * (len(names) > 40)])

    def find_or_guess(choice: str, usual: str) -> int | None:
        guesses = (
            i for i, name in enumerate(names or ()) if name.lower() == usual and i not in taken
        )
        return find(choice) if choice else next(guesses, None)

    taken = {find(c) for c in (columns.id, columns.label, columns.vector, *columns.ignore)}
    id_, label = find_or_guess(columns.id, "id"), find_or_guess(columns.label, "label")
    if (vector := find(columns.vector)) is not None:
        return Roles([vector], id_, label, taken)
    free = [i for i in everything if i not in taken and i not in (id_, label)]
    if len(lists := [i for i in free if is_list[i]]) > 1:
        raise InputError(f"{path} has {len(lists)} columns of lists; name one by --vector_column.")
    coordinates = lists or [i for i in free if names is None or _may_be_coordinate(names[i], names)]
    if not coordinates:
        raise InputError(f"{path} has no column of coordinates.")
    if names is not None:
        unused = set(free) - set(coordinates)
        warn_left_out(
            path, [names[i] for i in sorted(unused) if not _ROW_INDEX.fullmatch(names[i])]
        )
        _warn_of_strangers(path, [names[i] for i in coordinates])
    return Roles(coordinates, id_, label, taken)


def warn_left_out(path: Path, names: list[str]) -> None:
    """Says which columns are not used."""
    if names:
        warnings.warn(
            f"{path}: leaving out the column(s) {', '.join(names[:10])}. Name them in --id_column, "
            "--label_column or --ignore_columns, or rename them if they are coordinates.",
            stacklevel=2,
        )


def _warn_of_strangers(path: Path, names: list[str]) -> None:
    strangers = [name for name in names if not name[-1:].isdecimal()]
    if 0 < len(strangers) < len(names) / 2:
        warnings.warn(
            f"{path}: hashing {', '.join(strangers[:10])} along with the numbered columns. If that "
            "is wrong, use --id_column, --label_column or --ignore_columns.",
            stacklevel=2,
        )


def _may_be_coordinate(name: str, names: Sequence[str]) -> bool:
    if name in ("y", "Y"):
        return "x" in names or "X" in names
    return not (_ROW_INDEX.fullmatch(name) or _NO_COORDINATE.search(name))

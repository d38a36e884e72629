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


def names_a_role(name: str, columns: Columns) -> bool:
    """Whether a cell with this text can only be part of a header."""
    chosen = (columns.id, columns.label, columns.vector, *columns.ignore)
    plain = name.lower() in ("id", "index", "label", "class", "target", "unnamed: 0")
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
        if matches or (choice.isdecimal() and int(choice) - 1 in everything):
            return matches[0] if matches else int(choice) - 1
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
        return Roles([vector], id_, label)
    free = [i for i in everything if i not in taken and i not in (id_, label)]
    if len(lists := [i for i in free if is_list[i]]) > 1:
        raise InputError(f"{path} has {len(lists)} columns of lists; name one by --vector_column.")
    coordinates = lists or [i for i in free if names is None or _may_be_coordinate(names[i], names)]
    if not coordinates:
        raise InputError(f"{path} has no column of coordinates.")
    if names is not None:
        unused = set(free) - set(coordinates)
        if left := [names[i] for i in sorted(unused) if not _ROW_INDEX.fullmatch(names[i])]:
            warnings.warn(
                f"{path}: leaving out the column(s) {', '.join(left[:10])}. Name them in "
                "--id_column, --label_column or --ignore_columns, or rename them if they are "
                "coordinates.",
                stacklevel=2,
            )
    return Roles(coordinates, id_, label)


def _may_be_coordinate(name: str, names: Sequence[str]) -> bool:
    if name in ("y", "Y"):
        return "x" in names or "X" in names
    return not (_ROW_INDEX.fullmatch(name) or _NO_COORDINATE.search(name))

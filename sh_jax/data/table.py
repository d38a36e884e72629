"""What a format with columns tells about them, and what it is then asked to read.

A format only describes its columns, as `Field`s. `roles.assign` decides what each one is for, in
the same way for every format, and the format reads those `Roles`.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from sh_jax.data.source import Chunk

SAMPLE_ROWS = 64  # A format that declares no types is judged by its first rows.


class Kind(enum.Enum):
    """What a column's cells hold."""

    NUMBER = enum.auto()
    LIST = enum.auto()  # Of numbers: a vector in each cell.
    TEXT = enum.auto()  # Or any other single value, such as a date.
    OTHER = enum.auto()  # Neither ids nor coordinates.


@dataclasses.dataclass(frozen=True)
class Field:
    """A table's column, or an archive's array."""

    name: str | None  # None in a table without a header.
    kind: Kind
    sample: Sequence[float] = ()  # The first numbers of the column, or of its first list.
    is_index: bool = False  # The file itself says that this column names the rows.


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns to read, numbered from 0."""

    coordinates: Sequence[int]  # One column of lists, many of numbers, or none for ids alone.
    id: int | None = None
    label: int | None = None
    id_is_guess: bool = False  # Then a missing id is read as "", and is no error.


@dataclasses.dataclass(frozen=True)
class Table:
    """A file with columns."""

    path: Path
    fields: Sequence[Field]
    read: Callable[[Roles], Iterator[Chunk]]
    rows: int | None = None  # Where the file tells in advance.
    is_archive: bool = False  # Its fields are whole arrays, and one of them holds the vectors.

    @property
    def has_names(self) -> bool:
        """Whether it has a header."""
        return any(field.name is not None for field in self.fields)

    @property
    def noun(self) -> str:
        """What messages call a field."""
        return "array" if self.is_archive else "column"

    def title(self, column: int) -> str:
        """A column's name, else its position as the user gives it."""
        return self.fields[column].name or f"#{column + 1}"

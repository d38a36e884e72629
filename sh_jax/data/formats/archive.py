"""A file of named arrays, seen as a table: one holds the vectors, and others ids or labels."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sh_jax.data import ids
from sh_jax.data.formats import binary
from sh_jax.data.source import Chunk
from sh_jax.data.table import Field, Kind, Roles, Table
from sh_jax.errors import InputError


class Array(NamedTuple):
    """One array of an archive."""

    name: str
    shape: tuple[int, ...]
    kind: Kind  # Of its single values.
    blocks: Callable[[], Iterator[np.ndarray]]  # Its rows, some at a time.


def kind_of(dtype: np.dtype) -> Kind:
    """The kind of a single value of this type."""
    if dtype.kind in "fiubc":
        return Kind.NUMBER
    return Kind.TEXT if dtype.kind in "SUMm" else Kind.OTHER


def held(name: str, values: np.ndarray) -> Array:
    """Single values that are in memory already, such as a list in the file's metadata."""
    return Array(name, values.shape, Kind.TEXT, lambda: iter([values]))


def as_table(path: Path, arrays: Sequence[Array]) -> Table:
    """The archive's arrays as columns."""
    matrices = [array for array in arrays if len(array.shape) > 1 and array.kind is not Kind.TEXT]
    # An array of shape (rows, 1) holds vectors only if no other can.
    matrices = [array for array in matrices if array.shape[1:] != (1,)] or matrices
    row_counts = {matrix.shape[0] for matrix in matrices}

    def field_of(array: Array) -> Field:
        if array in matrices:
            return Field(array.name, Kind.LIST)
        fits = any(_has_one_value_a_row(array, rows) for rows in row_counts)
        return Field(array.name, array.kind if fits else Kind.OTHER)

    def read(roles: Roles) -> Iterator[Chunk]:
        id_array = None if roles.id is None else arrays[roles.id]
        label_array = None if roles.label is None else arrays[roles.label]
        if roles.coordinates:
            return _chunks(path, arrays[roles.coordinates[0]], id_array, label_array)
        values = _texts(path, id_array, id_array) if id_array else []
        return iter([Chunk(np.zeros((len(values), 0)), values)])

    rows = min(row_counts) if len(row_counts) == 1 else None
    return Table(path, [field_of(array) for array in arrays], read, rows, is_archive=True)


def _chunks(
    path: Path, vectors: Array, id_array: Array | None, label_array: Array | None
) -> Iterator[Chunk]:
    if not vectors.shape:
        raise InputError(f"{path}: {vectors.name} is a single value, not rows of values.")
    binary.checked_dim(path, vectors.shape)
    all_ids = _texts(path, id_array, vectors) if id_array else None
    labels = _texts(path, label_array, vectors) if label_array else None
    first = 0
    for block in vectors.blocks():
        rows = slice(first, first + len(block))
        yield Chunk(block, all_ids and all_ids[rows], labels and labels[rows])
        first = rows.stop


def _has_one_value_a_row(array: Array, rows: int) -> bool:
    return array.shape in ((rows,), (rows, 1))


def _texts(path: Path, array: Array, vectors: Array) -> list[str]:
    rows = vectors.shape[0] if vectors.shape else 1
    if not _has_one_value_a_row(array, rows):
        raise InputError(
            f"{path}: {array.name} has shape {array.shape}, not one value for each of the "
            f"{rows:,} rows of {vectors.name}."
        )
    return [text for block in array.blocks() for text in ids.as_texts(path, block)]

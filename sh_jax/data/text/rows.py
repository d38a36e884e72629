"""Gathers the rows that a text format parses one by one into chunks."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sh_jax.data.source import Chunk

_CHUNK_VALUES = 1 << 18


class Row(NamedTuple):
    """One parsed row."""

    vector: np.ndarray
    id: str | None
    label: str | None


def in_chunks(rows: Iterator[Row]) -> Iterator[Chunk]:
    """The rows, many at a time."""
    for first in rows:
        gathered = [first, *itertools.islice(rows, _CHUNK_VALUES // max(len(first.vector), 1))]
        yield Chunk(
            np.stack([row.vector for row in gathered]),
            None if first.id is None else [row.id or "" for row in gathered],
            None if first.label is None else [row.label or "" for row in gathered],
        )

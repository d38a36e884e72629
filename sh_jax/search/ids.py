"""The ids of an index's rows: all int64, or all text."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from sh_jax.errors import InputError, InputTypeError
from sh_jax.search.columns import with_room

_INT64 = np.iinfo(np.int64)


def as_ids(name: str, value: Any) -> np.ndarray:
    """One id or many, as a vector of int64 or of str objects."""
    if hasattr(value, "__array__"):
        ids = np.atleast_1d(np.asarray(value))
    else:  # NumPy would turn a mixed list into text, or into floats.
        items = (
            list(value)
            if isinstance(value, Iterable) and not isinstance(value, str | bytes)
            else [value]
        )
        ids = np.fromiter(items, object, len(items))
    if ids.ndim != 1:
        raise InputError(f"{name} must be a flat list of ids, got shape {ids.shape}.")
    if ids.dtype.kind == "i" or (ids.dtype.kind == "u" and ids.max(initial=0) <= _INT64.max):
        return ids.astype(np.int64)
    items = [item.item() if getattr(item, "ndim", None) == 0 else item for item in ids.tolist()]
    if items and all(isinstance(item, str) for item in items):
        return np.fromiter(map(str, items), object, len(items))
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Integral):
            raise InputTypeError(f"{name} must be all integers or all text, but holds {item!r}.")
        if not _INT64.min <= int(item) <= _INT64.max:
            raise InputError(f"The id {item} does not fit in int64; pass such ids as text.")
    return np.array(items, np.int64)


def check_distinct(ids: np.ndarray) -> None:
    """Refuses an id that is given twice."""
    ordered = np.sort(ids)
    if (repeats := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise InputError(f"The id {repeats.tolist()[0]!r} is given twice.")


class Ids:
    """Each row's id, and the way back. A removed row keeps its place for a while."""

    def __init__(self, values: np.ndarray, following: int = 0) -> None:
        self.values, self.count = values[:0], 0
        self.following = following  # The next id that the index gives out itself.
        self._rising = True  # Then a binary search finds a row, and no table is needed.
        self._table: dict[Any, int] | None = None
        self.append(values)

    def fresh(self, count: int) -> np.ndarray:
        """Ids for vectors that come without any. None was ever used before."""
        if count and self.count and self.values.dtype == object:
            raise InputError("This index has text ids, so new vectors need ids too.")
        if self.following + count - 1 > _INT64.max:
            raise InputError("No int64 id is left above the largest one; pass ids.")
        return np.arange(self.following, self.following + count, dtype=np.int64)

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The last row that was given each id, or -1."""
        if not self.count or not len(ids):
            return np.full(len(ids), -1)
        known = self.values[: self.count]
        if ids.dtype != known.dtype:
            kind = "text" if known.dtype == object else "integer"
            raise InputTypeError(f"This index has {kind} ids, got {ids.tolist()[0]!r}.")
        if self._rising:
            rows = np.minimum(np.searchsorted(known, ids), self.count - 1)
            return np.where(known[rows] == ids, rows, -1)
        if self._table is None:
            self._table = dict(zip(known.tolist(), range(self.count), strict=True))
        return np.fromiter((self._table.get(id_, -1) for id_ in ids.tolist()), np.int64, len(ids))

    def append(self, ids: np.ndarray) -> None:
        """Gives the next rows these ids."""
        if not len(ids):
            return
        start, end = self.count, self.count + len(ids)
        self.values = with_room(self.values if start else ids[:0], start, end)
        self.values[start:end], self.count = ids, end
        if ids.dtype != object:
            self.following = max(self.following, int(ids.max()) + 1)
        recent = self.values[max(start - 1, 0) : end]
        self._rising = (
            self._rising and ids.dtype != object and bool((recent[1:] > recent[:-1]).all())
        )
        if self._table is not None:
            self._table.update(zip(ids.tolist(), range(start, end), strict=True))

"""Evaluates a filter with `pyarrow.compute`."""

import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sh_jax.fields.filters import Combination, Filter
from sh_jax.fields.table import Fields

_NEGATIONS = {"$ne": "$eq", "$nin": "$in"}
_INT64_MIN, _INT64_MAX = -(2**63), 2**63 - 1


def matches(filter_: Filter, fields: Fields) -> np.ndarray:
    """(rows,) bool: the rows that pass. A missing value passes only $ne and $nin."""
    if isinstance(filter_, Combination):
        is_and = filter_.operator == "$and"
        combine = np.logical_and if is_and else np.logical_or
        mask = np.full(len(fields), is_and)
        for part in filter_.parts:
            combine(mask, matches(part, fields), out=mask)
        return mask
    if filter_.operator in _NEGATIONS:
        return ~matches(filter_._replace(operator=_NEGATIONS[filter_.operator]), fields)
    column = fields.columns.get(filter_.field)
    if column is None or column.null_count == len(column):
        return np.zeros(len(fields), bool)
    if pa.types.is_timestamp(column.type):
        column = column.view(pa.int64())
    if filter_.operator == "$contains":
        return _contains(column, filter_.value)
    if filter_.operator in ("$eq", "$in"):
        return _is_in(column, filter_.value if filter_.operator == "$in" else [filter_.value])
    return _in_order(column, filter_.operator, filter_.value)


def _contains(lists: pa.Array, text: str) -> np.ndarray:
    places = np.flatnonzero(_is_in(lists.values, [text]))
    hits_before = places.searchsorted(lists.offsets.to_numpy())
    return (np.diff(hits_before) > 0) & _as_mask(lists.is_valid())


def _is_in(column: pa.Array, values: Iterable[Any]) -> np.ndarray:
    nearest = [(_at_most(column.type, value), value) for value in values]
    held = [stored for stored, value in nearest if stored == value]
    if len(held) == 1:
        return _as_mask(pc.equal(column, pa.scalar(held[0], column.type)))
    if pa.types.is_floating(column.type) and 0 in held:
        held += [0.0, -0.0]  # Arrow's sets tell them apart.
    return _as_mask(pc.is_in(column, pa.array(held, column.type)))


def _in_order(column: pa.Array, operator: str, value: Any) -> np.ndarray:
    """Compares in the column's own type, since a cast between int64 and float64 would round."""
    bound = _at_most(column.type, value)
    wants_greater = operator in ("$gt", "$gte")
    if bound is None:  # Every value is greater.
        return _as_mask(column.is_valid()) & wants_greater
    if bound != value:  # None is equal, and none lies between the two.
        operator = "$gt" if wants_greater else "$lte"
    compare = {"$gt": pc.greater, "$gte": pc.greater_equal, "$lt": pc.less, "$lte": pc.less_equal}
    return _as_mask(compare[operator](column, pa.scalar(bound, column.type)))


def _at_most(type_: pa.DataType, value: Any) -> Any:
    """The greatest value of this type that does not exceed `value`, or None if all do."""
    if pa.types.is_integer(type_):
        return None if value < _INT64_MIN else math.floor(min(value, _INT64_MAX))
    if pa.types.is_floating(type_) and isinstance(value, int):
        nearest = float(min(max(value, -sys.float_info.max), sys.float_info.max))
        return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
    return value


def _as_mask(passes: pa.Array) -> np.ndarray:
    """A null does not pass."""
    return passes.fill_null(False).to_numpy(zero_copy_only=False)

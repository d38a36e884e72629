"""From the fields that a user gives to columns in their stored form."""

import datetime
import decimal
import reprlib
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sh_jax.errors import InputError, InputTypeError, shortened
from sh_jax.fields import types
from sh_jax.fields.table import Fields


def as_fields(given: object, count: int) -> Fields:
    """A checked copy of the fields of `count` rows.

    They come as a dict of columns, a DataFrame, an Arrow table, or a list with a dict for each row.
    """
    columns = {}
    for name, values in _named_columns(given, count):
        types.check_name(name)
        if name in columns:
            raise InputError(f"The field {name!r} is given twice.")
        column = _column(name, values, count)
        if len(column) != count:
            raise InputError(
                f"The field {name!r} has {len(column):,} values for {count:,} vectors."
            )
        # Missing values say nothing of the type: pandas makes floats of them, even among text.
        columns[str(name)] = pa.nulls(count) if column.null_count == count else column
    return Fields.of(count, columns)


def _named_columns(given: Any, count: int) -> Iterable[tuple[Any, Any]]:
    if isinstance(given, Mapping) or (hasattr(given, "columns") and hasattr(given, "items")):
        return given.items()
    if hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema"):
        table = pa.table(given)
        return zip(table.column_names, table.columns, strict=True)
    if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        if len(given) != count:
            raise InputError(f"There are {len(given):,} dicts of fields for {count:,} vectors.")
        names = dict.fromkeys(name for row in given for name in row)
        return [(name, [row.get(name) for row in given]) for name in names]
    raise InputTypeError(
        "fields must be a dict of columns, a DataFrame, an Arrow table or a list of dicts, "
        f"got {reprlib.repr(given)}."
    )


def _column(name: str, values: Any, count: int) -> pa.Array:
    if not types.is_many(values) or isinstance(values, Set):
        if count != 1:
            raise InputTypeError(
                f"The field {name!r} needs a list with a value for each of the {count:,} vectors, "
                f"got {reprlib.repr(values)}."
            )
        return _from_python(name, [values])
    try:
        if isinstance(getattr(values, "dtype", None), np.dtype):
            values = np.asanyarray(values)
            if values.ndim == 1 and values.dtype.kind in "biufMm":
                return _from_arrow(name, pa.array(_arrow_ready(values)))
        elif isinstance(values, pa.Array | pa.ChunkedArray):
            return _from_arrow(name, values)
        elif hasattr(values, "__arrow_c_stream__"):
            return _from_arrow(name, pa.chunked_array(values))
    except pa.ArrowException as error:
        raise InputError(f"The field {name!r} cannot be stored: {shortened(error, 100)}") from None
    return _from_python(name, values.tolist() if hasattr(values, "tolist") else list(values))


def _arrow_ready(values: np.ndarray) -> np.ndarray:
    """In a byte order, a precision and a unit of time that Arrow knows."""
    dtype = {"f": "float64", "M": "datetime64[us]"}.get(values.dtype.kind)
    return values.astype(dtype or values.dtype.newbyteorder("="), copy=False)


def _from_arrow(name: str, values: pa.Array | pa.ChunkedArray) -> pa.Array:
    values.validate(full=True)
    if pa.types.is_dictionary(values.type) and pa.types.is_string_view(values.type.value_type):
        values = values.cast(pa.dictionary(values.type.index_type, pa.large_string()))
    type_ = _type_of_arrow(values.type)
    if type_ is None:
        raise InputTypeError(
            f"The field {name!r} has the type {shortened(values.type)}. "
            f"A field holds {types.CHOICES}."
        )
    options = pc.CastOptions(types.ARROW_TYPES[type_], allow_time_truncate=True)
    stored = pc.cast(values, options=options)
    if type_ == types.FLOAT:
        stored = pc.if_else(pc.is_nan(stored), None, stored)
    chunks = stored.chunks if isinstance(stored, pa.ChunkedArray) else [stored]
    # This copies, as it must: Arrow may refer to a NumPy array that its owner goes on to change.
    return pa.concat_arrays(chunks) if chunks else pa.nulls(0)


def _type_of_arrow(type_: pa.DataType) -> str | None:
    if pa.types.is_dictionary(type_):
        return _type_of_arrow(type_.value_type)
    if isinstance(type_, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        holds_text = _type_of_arrow(type_.value_type) in (types.TEXT, types.UNKNOWN)
        return types.TEXT_LIST if holds_text else None
    if pa.types.is_timestamp(type_) and type_.tz:
        return types.UTC_TIMESTAMP
    for tests, field_type in (
        ([pa.types.is_null], types.UNKNOWN),
        ([pa.types.is_boolean], types.BOOLEAN),
        ([pa.types.is_integer], types.INTEGER),
        ([pa.types.is_floating, pa.types.is_decimal], types.FLOAT),
        ([pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view], types.TEXT),
        ([pa.types.is_timestamp, pa.types.is_date], types.TIMESTAMP),
    ):
        if any(test(type_) for test in tests):
            return field_type
    return None


def _from_python(name: str, values: Sequence[Any]) -> pa.Array:
    """Arrow's own inference is not used: it makes 1.0 of True, and a date of a timestamp."""
    values = _with_none_for_missing(values)
    type_ = types.UNKNOWN
    for value in {type(value): value for value in values if value is not None}.values():
        value_type = types.type_of_value(value)
        if value_type is None:
            raise InputTypeError(
                f"The field {name!r} has the value {reprlib.repr(value)}, of type "
                f"{type(value).__name__}. A field holds {types.CHOICES}."
            )
        type_ = types.joined_type(name, type_, value_type)
    if type_ == types.TIMESTAMP and any(map(_has_zone, values)):
        type_ = types.UTC_TIMESTAMP
    convert = _CONVERSIONS.get(type_)
    try:
        if convert:
            values = [None if value is None else convert(value) for value in values]
        return pa.array(values, types.ARROW_TYPES[type_])
    except OverflowError:
        raise InputError(f"The field {name!r} has an integer beyond int64; use text.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"The field {name!r} cannot be stored: {shortened(error, 100)}") from None


def _with_none_for_missing(values: Sequence[Any]) -> list[Any]:
    """NaN, NaT and pandas' NA are missing values too."""
    pandas_na = getattr(sys.modules.get("pandas"), "NA", None)
    can_be_nan = (float, np.floating, decimal.Decimal, datetime.datetime, np.datetime64)
    return [
        None if value is pandas_na or (isinstance(value, can_be_nan) and value != value) else value
        for value in values
    ]


def _has_zone(moment: object) -> bool:
    return isinstance(moment, datetime.datetime) and moment.utcoffset() is not None


def _exact_float(number: Any) -> float:
    if isinstance(number, int | np.integer) and abs(int(number)) > types.LARGEST_EXACT:
        raise ValueError(f"among floats, the integer {number} would be rounded.")
    return float(number)


def _texts(items: Iterable[object]) -> list[object]:
    for item in items:
        if not isinstance(item, str):
            raise TypeError(f"a list may hold only text, got {reprlib.repr(item)}.")
    return list(items)


_CONVERSIONS: dict[str, Any] = {
    types.INTEGER: int,
    types.FLOAT: _exact_float,
    types.TIMESTAMP: types.microseconds,
    types.UTC_TIMESTAMP: types.microseconds,
    types.TEXT_LIST: _texts,
}

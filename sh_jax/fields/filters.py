"""Checks a `where` against the fields' types, and turns it into a hashable tree."""

import datetime
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from sh_jax.errors import InputError, InputTypeError, listed, unknown
from sh_jax.fields import types
from sh_jax.fields.types import Types

MOST_DEPTH = 32  # Of $and and $or inside each other.


class Comparison(NamedTuple):
    """A test of one field. A timestamp is in microseconds, and $in and $nin have a frozenset."""

    field: str
    operator: str
    value: Any


class Combination(NamedTuple):
    """The $and or the $or of its parts."""

    operator: str
    parts: tuple["Filter", ...]


Filter = Comparison | Combination

_EQUALITIES = ("$eq", "$ne", "$in", "$nin")
_COMPARISONS = (*_EQUALITIES, "$gt", "$gte", "$lt", "$lte")
_OPERATORS = (*_COMPARISONS, "$contains")


class _Rule(NamedTuple):
    """What a filter may ask of a field of some type."""

    operators: tuple[str, ...]
    value_types: tuple[str, ...]
    wanted: str


_NUMBERS = _Rule(_COMPARISONS, (types.INTEGER, types.FLOAT), "a number")
_MOMENTS = _Rule(_COMPARISONS, (types.TIMESTAMP,), "a datetime, a date or ISO 8601 text")
_RULES = {
    types.INTEGER: _NUMBERS,
    types.LARGE_INTEGER: _NUMBERS,
    types.FLOAT: _NUMBERS,
    types.BOOLEAN: _Rule(_EQUALITIES, (types.BOOLEAN,), "True or False"),
    types.TEXT: _Rule(_COMPARISONS, (types.TEXT,), "text"),
    types.TIMESTAMP: _MOMENTS,
    types.UTC_TIMESTAMP: _MOMENTS,
    types.TEXT_LIST: _Rule(("$contains",), (types.TEXT,), "text"),
    types.UNKNOWN: _Rule(
        _OPERATORS,
        (types.INTEGER, types.FLOAT, types.BOOLEAN, types.TEXT, types.TIMESTAMP),
        "a number, a boolean, text or a timestamp",
    ),
}


def parse_filter(where: object, field_types: Types, depth: int = 0) -> Filter:
    """The filter that passes the rows which meet every entry of the dict `where`."""
    if not isinstance(where, Mapping):
        raise InputTypeError(
            f'A filter must be a dict, such as {{"year": {{"$gte": 2020}}}}, '
            f"got {reprlib.repr(where)}."
        )
    parts: list[Filter] = []
    for key, condition in where.items():
        if key in field_types:
            parts += _comparisons(key, field_types[key], condition)
        elif key in ("$and", "$or"):
            parts.append(_combination(key, condition, field_types, depth + 1))
        else:
            raise _unknown_key(key, field_types)
    return parts[0] if len(parts) == 1 else Combination("$and", tuple(parts))


def _unknown_key(key: object, field_types: Types) -> InputError:
    if key in _OPERATORS:
        return InputError(f'{key} goes under a field\'s name, as in {{"name": {{"{key}": ...}}}}.')
    if isinstance(key, str) and key.startswith("$"):
        return unknown("operator", key, ("$and", "$or"))
    if not field_types:
        return InputError(f"Unknown field {key!r}: the index has no fields. Give them as fields=.")
    return unknown("field", key, field_types)


def _combination(operator: str, filters: object, field_types: Types, depth: int) -> Combination:
    if depth > MOST_DEPTH:
        raise InputError(f"A filter may nest $and and $or at most {MOST_DEPTH} deep.")
    if not isinstance(filters, list | tuple) or not filters:
        raise InputTypeError(
            f"{operator} takes a list of one or more filters, got {reprlib.repr(filters)}."
        )
    return Combination(operator, tuple(parse_filter(part, field_types, depth) for part in filters))


def _comparisons(field: str, type_: str, condition: object) -> list[Comparison]:
    operators = _RULES[type_].operators
    tests: Mapping[Any, Any] = condition if isinstance(condition, Mapping) else {"$eq": condition}
    if not tests:
        raise InputError(f"The field {field!r} needs an operator: one of {listed(operators)}.")
    comparisons = []
    for operator, given in tests.items():
        if operator not in _OPERATORS:
            raise unknown("operator", operator, _OPERATORS)
        if operator not in operators:
            raise InputTypeError(
                f"{operator} does not apply to the {type_} field {field!r}. "
                f"Choose from: {listed(operators)}."
            )
        if operator not in ("$in", "$nin"):
            value = _value(field, type_, given)
        elif types.is_many(given):
            value = frozenset(_value(field, type_, item) for item in given)
        else:
            raise InputTypeError(
                f"{operator} on the field {field!r} takes a list, got {reprlib.repr(given)}."
            )
        comparisons.append(Comparison(field, operator, value))
    return comparisons


def _value(field: str, type_: str, given: Any) -> Any:
    """A value to compare a field with, as a plain bool, int, float or str."""
    rule = _RULES[type_]
    value: Any = _parsed_moment(given) if rule is _MOMENTS and isinstance(given, str) else given
    value_type = types.type_of_value(value)
    is_valid = value_type in rule.value_types and value == value  # Not NaN, nor NaT.
    if not is_valid or (value_type == types.TEXT and not types.is_unicode(value)):
        hint = " To match any of several, use $in." if value_type == types.TEXT_LIST else ""
        raise InputTypeError(
            f"The {type_} field {field!r} must be compared with {rule.wanted}, "
            f"got {reprlib.repr(given)}.{hint if '$in' in rule.operators else ''}"
        )
    return _PLAIN[value_type](value)


def _parsed_moment(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


_PLAIN: dict[str | None, Any] = {
    types.BOOLEAN: bool,
    types.INTEGER: int,
    types.FLOAT: float,
    types.TEXT: str.__str__,  # The text of an enum's member, where str() would give its name.
    types.TIMESTAMP: types.microseconds,
}

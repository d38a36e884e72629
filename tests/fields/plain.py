"""Filters evaluated a row at a time, from the definition in docs/fields.md."""

import operator

_TESTS = {
    "$eq": operator.eq,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$in": lambda value, choices: value in choices,
    "$contains": operator.contains,
}


def passes(where, row):
    """Whether a dict of fields passes a filter. A field that is None or absent is missing."""
    return all(_meets(key, condition, row) for key, condition in where.items())


def _meets(key, condition, row):
    if key in ("$and", "$or"):
        return (all if key == "$and" else any)(passes(part, row) for part in condition)
    tests = condition if isinstance(condition, dict) else {"$eq": condition}
    return all(_holds(row.get(key), name, given) for name, given in tests.items())


def _holds(value, name, given):
    if name == "$ne":
        return value is None or value != given
    if name == "$nin":
        return value is None or value not in given
    return value is not None and _TESTS[name](value, given)

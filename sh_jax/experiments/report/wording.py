"""Small pieces of English."""

from collections.abc import Sequence


def listed(items: Sequence[object], conjunction: str = "and") -> str:
    """As in "a", "a and b" and "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} {conjunction} {last}" if others else last

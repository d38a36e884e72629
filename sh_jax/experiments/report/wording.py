"""Small pieces of English."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """As in "1 seed" and "2 seeds"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(items: Sequence[object], conjunction: str = "and") -> str:
    """As in "a", "a and b" and "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} {conjunction} {last}" if others else last

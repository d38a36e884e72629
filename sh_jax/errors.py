"""The error for input that cannot be used, the parts of its messages, and warnings."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, config or file is not usable. The message names the cause."""


class InputTypeError(InputError, TypeError):
    """An argument has the wrong type."""


def warn(message: str) -> None:
    """A UserWarning that points at the line from which sh_jax was called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sh_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def shortened(text: object, length: int = 60) -> str:
    """Text from a file or a library, on one line and short enough for a message."""
    line = " ".join(str(text).split())
    return line if len(line) <= length else f"{line[: length - 3]}..."


def counted(count: int, noun: str) -> str:
    """As in "1 seed" and "2 seeds"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(names: Iterable[object], most: int = 10) -> str:
    """The first few names, and how many more there are."""
    names = list(names)
    shown = ", ".join(shortened(name, 40) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def unknown(what: str, name: object, known: Iterable[str], most: int = 40) -> InputError:
    """The error for a name that is not among `known`, with a guess at the one that was meant."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{guess} Choose from: {listed(choices, most)}.")

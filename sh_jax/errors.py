"""The error for input that cannot be used."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, config or file is not usable. The message names the cause."""


class InputTypeError(InputError, TypeError):
    """An argument has the wrong type."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with a guess at the one that was meant."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{guess} Choose from: {', '.join(choices)}.")

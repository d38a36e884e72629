"""Functions by name: how a config brings its own tasks, models, optimisers and phis."""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from sh_jax.errors import InputError, InputTypeError
from sh_jax.matrices.callables import title_of

_NAME = re.compile(r"[^\W_][\w.+-]*")  # Safe in a file's name, and as a field of a CSV file.


class Registry:
    """The functions of one kind.

    Attributes:
        kind: what messages call one of them.
        built_in: those that come with sh_jax.
        registered: the user's.
    """

    def __init__(self, kind: str, arguments: tuple[str, ...], built_in: Mapping[str, Any]) -> None:
        self.kind = kind
        self.built_in = built_in
        self.registered: dict[str, Callable] = {}
        self._arguments = arguments

    def names(self) -> list[str]:
        """The built-in ones, then the registered ones."""
        return [*self.built_in, *self.registered]

    def __getitem__(self, name: str) -> Any:
        return self.built_in[name] if name in self.built_in else self.registered[name]

    def add(self, name: str, function: Callable, replace: bool) -> None:
        """Lets `name` stand for `function` for the rest of this process."""
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(
                f"The {self.kind}'s name must start with a letter or a digit, and have only those "
                f"and _.+- in it; got {name!r}."
            )
        self._check_signature(name, function)
        if self.built_in.get(name) is function:
            return
        if name in self.built_in:
            raise InputError(
                f"The name {name!r} is taken by a built-in {self.kind}; choose another."
            )
        holder = title_of(self.registered.get(name, function))
        if holder != title_of(function) and not replace:
            warnings.warn(
                f"The {self.kind} {name!r} was {holder}, and is now {title_of(function)}. Pass "
                "replace=True if that is meant.",
                stacklevel=3,
            )
        self.registered[name] = function

    def _check_signature(self, name: str, function: Callable) -> None:
        wanted = f"The {self.kind} {name!r} must be a function of ({', '.join(self._arguments)})"
        if not callable(function):
            raise InputTypeError(f"{wanted}, got {type(function).__name__}.")
        try:
            signature = inspect.signature(function)
        except ValueError:  # Some built-in functions do not tell.
            return
        try:
            signature.bind(*self._arguments)
        except TypeError:
            raise InputTypeError(f"{wanted}, but its arguments are {signature}.") from None

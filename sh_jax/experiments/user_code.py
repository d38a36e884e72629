"""Reports a failure in a user's function by the function's name and the line."""

import contextlib
import functools
import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import sh_jax
from sh_jax.errors import InputError

_MESSAGE_LENGTH = 400
_LIBRARY_FOLDERS = (Path(sysconfig.get_path("stdlib")), Path(sh_jax.__file__).parent)


@contextlib.contextmanager
def blamed(kind: str, name: str, function: Callable) -> Iterator[None]:
    """Turns any exception into an InputError that names the last line of the user's code.

    Where no such line raised it, as with a result of the wrong shape, it names the line at which
    `function` is defined.
    """
    try:
        yield
    except Exception as error:  # A user's function can raise anything.
        place = _place(error, _definition(function))
        where = f" at {describe_line(place)}" if place else ""
        raise InputError(f"The {kind} {name!r} failed{where}: {cause(error)}") from error


def describe_line(frame: traceback.FrameSummary) -> str:
    """Its file, its number and its text."""
    text = f", `{frame.line[:100]}`" if frame.line else ""
    return f"{frame.filename}, line {frame.lineno}{text}"


def cause(error: BaseException) -> str:
    """An exception's type and message, on one line."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {one_line(error)}"


def one_line(error: BaseException) -> str:
    """A long message loses its middle, since the cause is often at its end."""
    text = " ".join(str(error).split())
    half = _MESSAGE_LENGTH // 2
    return text if len(text) <= _MESSAGE_LENGTH else f"{text[:half]} ... {text[-half:]}"


def _place(
    error: BaseException, definition: traceback.FrameSummary | None
) -> traceback.FrameSummary | None:
    own_file = definition.filename if definition else None
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename == own_file or not _is_library(frame.filename):
            return frame
    return _place(error.__cause__, definition) if error.__cause__ else definition


def _definition(function: Callable) -> traceback.FrameSummary | None:
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    if not inspect.isroutine(function):  # A Flax module's class, or an object that can be called.
        function = inspect.unwrap(function.__call__)
    code = getattr(function, "__code__", None)
    return code and traceback.FrameSummary(code.co_filename, code.co_firstlineno, code.co_name)


def _is_library(filename: str) -> bool:
    path = Path(filename)
    generated = filename.startswith(("<string>", "<frozen"))
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return generated or installed or any(map(path.is_relative_to, _LIBRARY_FOLDERS))

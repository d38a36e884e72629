"""Runs a command, and turns what can go wrong into one line and an exit status."""

import collections
import contextlib
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

import sh_jax
from sh_jax.cli import parser
from sh_jax.errors import InputError

_MOST_REPEATS = 3


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 after a failure, 2 for bad input, or 130 when stopped.

    Without `argv` it is the whole program, and being stopped ends the process.
    """
    arguments = parser.parse(sys.argv[1:] if argv is None else argv)
    try:
        with _plain_process():
            if arguments.threads:
                sh_jax.set_threads(arguments.threads)
            module, function = arguments.handler.split(".")  # Only now is JAX loaded.
            getattr(importlib.import_module(f"sh_jax.cli.{module}"), function)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has all it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except InputError as error:
        return _fail(str(error), 2)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except MemoryError as error:
        return _fail(f"Out of memory. {error}", 1)
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _fail(f"Out of memory. {error}", 1)
    except KeyboardInterrupt:
        advice = " The same command goes on from here." if arguments.command == "sweep" else ""
        status = _fail(f"Stopped.{advice}", 130)
        if argv is None:
            _exit_now(status)
        return status
    return 0


def _exit_now(status: int) -> NoReturn:
    """XLA may still be compiling on another thread, which would crash as Python shuts down."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def _fail(message: str, status: int) -> int:
    print(f"sh-jax: {' '.join(message.splitlines())}", file=sys.stderr)
    return status


@contextlib.contextmanager
def _plain_process() -> Iterator[None]:
    """Warnings are one line, and SIGTERM cleans up as Ctrl-C does."""
    counts: collections.Counter[str] = collections.Counter()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message).removeprefix("sh_jax: ")
        # A thousand shards would say the same of themselves a thousand times.
        remark = text.partition(": ")[2] or text
        counts[remark] += 1
        if counts[remark] <= _MOST_REPEATS:
            ending = " (Not repeated for more files.)" if counts[remark] == _MOST_REPEATS else ""
            print(f"sh-jax: warning: {text}{ending}", file=sys.stderr)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.showwarning = show
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield

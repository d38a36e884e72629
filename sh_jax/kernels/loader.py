"""Loads the best library of C++ kernels that this CPU can run. It needs no compiler or JAX."""

import ctypes
import os
import sys
import threading
import warnings
from pathlib import Path

from sh_jax.kernels import levels, threads

_OFF = ("0", "false", "no", "off")

_loading = threading.Lock()
_loaded = False
_library: ctypes.CDLL | None = None


def native_available() -> bool:
    """Whether the C++ kernels are in use on the CPU.

    They are built when sh_jax is installed. This is False if `SH_JAX_NATIVE=0`, or, after one
    warning that gives the cause, if they cannot be loaded.
    """
    if _may_be_set() and os.environ.get("SH_JAX_NATIVE", "1").lower() in _OFF:
        return False
    if not _loaded:
        _load_once()
    return _library is not None


def _may_be_set() -> bool:
    """A miss in `os.environ` raises and catches two exceptions, which a single query would feel."""
    encoded = getattr(os.environ, "_data", None)
    return encoded is None or b"SH_JAX_NATIVE" in encoded or "SH_JAX_NATIVE" in encoded


def library() -> ctypes.CDLL:
    """The C++ kernels. Ask `native_available` first."""
    if not _loaded:
        _load_once()
    if _library is None:
        raise RuntimeError("The native kernels could not be loaded.")
    return _library


def level() -> str:
    """The name of the instruction set of the library in use, or "none"."""
    return Path(library()._name).name.partition("-")[0] if native_available() else "none"


def compiler_name() -> str:
    """The compiler that built the library, with its version. Ask `native_available` first."""
    return ctypes.CFUNCTYPE(ctypes.c_char_p)(("sh_jax_compiler", library()))().decode()


def _load_once() -> None:
    global _library, _loaded
    with _loading:
        if not _loaded:
            _library = _load()
            _loaded = True


def _load() -> ctypes.CDLL | None:
    try:
        kernels = ctypes.CDLL(str(_find()))
    except OSError as error:
        warnings.warn(
            f"sh_jax: using slower NumPy and XLA code in place of the C++ kernels: {error}. To "
            f"build them, run `{sys.executable} -m sh_jax.kernels.build`, which needs g++, clang++ "
            "or `pip install ziglang`. SH_JAX_NATIVE=0 silences this.",
            stacklevel=4,
        )
        return None
    threads.apply_to(kernels)
    return kernels


def _find() -> Path:
    """The best library, or FileNotFoundError with the reason why there is none."""
    usable, sources = levels.usable(), levels.sources_digest()
    for candidate in usable:
        for path in levels.LIBRARIES.glob(candidate.pattern(sources)):
            return path
    failure = levels.LIBRARIES / levels.FAILURE
    if not usable:
        cause = "this CPU is too old for them"
    elif failure.exists():
        cause = f"they were not built, because {failure.read_text('utf-8', 'replace')}"
    elif any(any(levels.LIBRARIES.glob(candidate.pattern("*"))) for candidate in usable):
        cause = "their source has changed since they were built"
    else:
        cause = f"they were not built for {' or '.join(candidate.name for candidate in usable)}"
    raise FileNotFoundError(cause)


def _after_fork_in_child() -> None:
    global _loading
    _loading = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)

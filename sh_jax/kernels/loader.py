"""Loads the C++ kernels. Imports no JAX."""

import ctypes
import os
import threading
import warnings

from sh_jax.kernels import threads

_OFF = ("0", "false", "no", "off")

_loading = threading.Lock()
_loaded = False
_library: ctypes.CDLL | None = None


def native_available() -> bool:
    """Whether the C++ kernels are in use on the CPU.

    False if `SH_JAX_NATIVE=0`, or, after one warning, if they cannot be loaded.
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


def _load_once() -> None:
    global _library, _loaded
    with _loading:
        if not _loaded:
            _library = _load()
            _loaded = True


def _load() -> ctypes.CDLL | None:
    from sh_jax.kernels import build

    try:
        kernels = build.load_library()
    except (build.BuildError, OSError) as error:
        warnings.warn(
            f"sh_jax: using the slower XLA kernels, because {error}. Install g++, clang++ or the "
            "`compiler` extra of sh-jax for the native ones, or set SH_JAX_NATIVE=0 to silence "
            "this.",
            stacklevel=4,
        )
        return None
    threads.apply_to(kernels)
    return kernels


def _after_fork_in_child() -> None:
    global _loading
    _loading = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)

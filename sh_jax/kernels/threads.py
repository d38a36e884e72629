"""How many threads one call of a native kernel may use."""

import ctypes
import os

from sh_jax import checks, resources
from sh_jax.errors import InputError

_MOST = 4096

_chosen: int | None = None
_default: int | None = None
_library: ctypes.CDLL | None = None


def set_threads(count: int | None) -> None:
    """Limits the threads that each call of a native kernel uses, the calling thread included.

    It holds for the whole process, for programs that are already compiled too, and changes no
    result. XLA's own operations do not follow it.

    Args:
        count: the limit, or None for the default: `SH_JAX_THREADS` if that is set, and otherwise
            the number of CPUs that this process may use.
    """
    global _chosen, _default
    _chosen = None if count is None else checks.as_int("count", count, high=_MOST)
    _default = None
    if _library is not None:
        apply_to(_library)


def count() -> int:
    """The limit in force."""
    global _default
    if _chosen is not None:
        return _chosen
    default = _default
    if default is None:
        default = _default = _read_default()
    return default


def apply_to(library: ctypes.CDLL) -> None:
    """Makes the kernels that XLA calls follow the limit, from now on."""
    global _library
    _library = library
    library.sh_jax_limit_threads(ctypes.c_int64(count()))


def _read_default() -> int:
    text = os.environ.get("SH_JAX_THREADS", "").strip()
    if not text:
        return resources.cpu_count()
    if not text.isdecimal():
        raise InputError(f"SH_JAX_THREADS must be a number of threads, such as 4; got {text!r}.")
    return checks.as_int("SH_JAX_THREADS", int(text), high=_MOST)


def _forget_default() -> None:
    """A forked worker may be given CPUs of its own."""
    global _default
    _default = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_default)

"""JAX's persistent cache of compiled programs, which spares a resumed sweep its compiling."""

import contextlib
import glob
import re
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import pyarrow as pa
from jax.experimental.compilation_cache import compilation_cache

from sh_jax import files

_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    """Keeps compiled programs in the user's cache, unless JAX was already told where."""
    settings = {} if _folder() else _own_settings()
    before = {name: jax.config.values[name] for name in settings}
    try:
        _configure(settings)
        with _healing():
            yield
    finally:
        _configure(before)


def _folder() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"]


def _own_settings() -> dict[str, str | float]:
    folder = files.cache_dir() / "xla"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warnings.warn(f"sh_jax: cannot use the cache {folder} ({error}).", stacklevel=2)
        return {}
    return {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }


def _configure(settings: dict[str, str | float]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads the settings only once.


@contextlib.contextmanager
def _healing() -> Iterator[None]:
    """Deletes an entry that was cut off, at the moment when JAX warns of it.

    JAX writes entries in place and never overwrites one, so a kill or a full disk would leave a
    warning for ever. It compiles after the warning, and then finds the place free for a whole one.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not (unreadable and _delete_damaged(program=unreadable[1])):
            show(message, *details, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = heal_or_show
        yield


def _delete_damaged(program: str) -> bool:
    """Returns whether there was any. The warning names the program, but not the entry."""
    deleted = False
    for entry in Path(_folder() or "").glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            if not _is_whole(entry):
                entry.unlink()
                deleted = True
    return deleted


def _is_whole(entry: Path) -> bool:
    """JAX compresses with Zstandard where that is installed, and else with zlib."""
    content = entry.read_bytes()
    try:
        if content.startswith(_ZSTANDARD):
            pa.input_stream(pa.py_buffer(content), compression="zstd").read()
        else:
            zlib.decompress(content)
    except (OSError, zlib.error):
        return False
    return True

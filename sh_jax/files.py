"""Where caches live, how files are replaced without being half written, and who may write."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    import filelock

PathLike = str | os.PathLike[str]
LEASE_SECONDS = 15  # Every version that shares a folder must agree on it.


def cache_dir() -> Path:
    """$SH_JAX_CACHE_DIR, else the user's cache folder."""
    import platformdirs  # Importing sh_jax loads JAX and NumPy only.

    chosen = os.environ.get("SH_JAX_CACHE_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("sh_jax")


def lease(path: Path) -> "filelock.SoftFileLease":
    """A lock that works across hosts, on any file system, and does not outlive its holder.

    It is the file `path`, which a thread of the holder keeps touching. Another process takes it at
    once from a dead holder on its own host, and from any other after LEASE_SECONDS of silence.
    filelock's FileLock will not do: without `flock` it never breaks the lock of another host.
    """
    import filelock  # Importing sh_jax loads JAX and NumPy only.

    interval = LEASE_SECONDS / 15
    return filelock.SoftFileLease(path, lease_duration=LEASE_SECONDS, heartbeat_interval=interval)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` if, and only if, the block ends well."""
    target = Path(path)
    if target.exists() and not target.is_file():  # A pipe or a device must stay what it is.
        with open(target, "wb") as stream:
            yield stream
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            with contextlib.suppress(OSError):  # Some mounted drives have no permissions.
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Replaces `path` with `text` in UTF-8."""
    with replacing(path) as stream:
        stream.write(text.encode())

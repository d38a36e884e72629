"""Keeps a workdir to one writer, without letting a dead one keep it for ever.

A job that is requeued on another host cannot ask whether its predecessor lives, and a shared file
system may lack `flock`, or honour it only within a host. So the writer holds a lease (see
`files.lease`), which needs neither.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from sh_jax import files
from sh_jax.errors import InputError

_POLL_SECONDS = 0.1


class Lock:
    """The right to write to a workdir."""

    def __init__(self, workdir: Path) -> None:
        self._workdir = workdir
        self._marker = workdir / ".lease"
        self._lease = files.lease(self._marker)
        self._claim = b""  # What the marker holds while the lease is ours.

    @contextlib.contextmanager
    def held(self) -> Iterator["Lock"]:
        """Raises InputError if another sweep is at work. Outwaits the lease of a dead one."""
        self._workdir.mkdir(parents=True, exist_ok=True)
        took_over = self._acquire()
        try:
            self._claim = self._marker.read_bytes()
            with self._flocked(took_over):
                yield self
        finally:
            self._lease.release()

    def check(self) -> None:
        """Call it before each write: a process that was suspended may have lost its lease."""
        with contextlib.suppress(FileNotFoundError):  # Deleted, but taken by nobody.
            if self._marker.read_bytes() != self._claim:
                raise OSError(
                    f"Another sweep took over {self._workdir} while this one stood still."
                )

    def _acquire(self) -> bool:
        """Returns whether the lease was taken from a writer that never gave it back."""
        first_seen = self._last_renewal()
        deadline = time.monotonic() + 4 * files.LEASE_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(filelock.Timeout):
                self._lease.acquire(timeout=0)
                return first_seen is not None
            renewal = self._last_renewal()
            first_seen = first_seen or renewal
            if renewal not in (None, first_seen):
                raise self._busy()
            time.sleep(_POLL_SECONDS)
        raise InputError(f"Cannot take over {self._marker}. If no sweep is running, delete it.")

    def _last_renewal(self) -> int | None:
        """Opening the file makes NFS ask its server, where a plain stat may be a minute old."""
        with contextlib.suppress(FileNotFoundError), open(self._marker, "rb") as marker:
            return os.fstat(marker.fileno()).st_mtime_ns
        return None

    @contextlib.contextmanager
    def _flocked(self, took_over: bool) -> Iterator[None]:
        """Also holds `flock`, where there is one: the writers of format 1 know no other lock."""
        path = self._workdir / ".lock"
        if took_over:
            path.unlink(missing_ok=True)  # A file server may still hold it for the dead host.
        with open(path, "ab") as stream:
            with contextlib.suppress(OSError):
                if not filelock.lock_descriptor(stream.fileno(), blocking=False):
                    raise self._busy()
            yield

    def _busy(self) -> InputError:
        return InputError(f"Another sweep is writing to {self._workdir}; use another workdir.")

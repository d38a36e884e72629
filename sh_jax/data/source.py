"""What every file reader returns, and what the binary ones share."""

import contextlib
import dataclasses
import gzip
import hashlib
import math
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError

Progress = Callable[[int], object]

_GZIP = b"\x1f\x8b"
_DEFLATE_RATIO = 1032  # No deflate stream grows by more.


class Chunk(NamedTuple):
    """Consecutive rows of a file."""

    vectors: np.ndarray  # (rows, ...)
    ids: list[str] | None = None
    labels: list[str] | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    """A file that can be read, any number of times, in chunks."""

    path: Path
    chunks: Callable[[], Iterator[Chunk]]
    rows: int | None = None  # Where the file tells in advance.
    mapped: np.ndarray | None = None  # All the values, where they can be mapped as they are.
    order: list[str] | None = None  # `order_of` its named coordinates.

    def read(self) -> Chunk:
        """All of it."""
        parts = list(self.chunks())
        if not parts:
            raise InputError(f"{self.path} holds no rows.")
        vectors, *texts = zip(*parts, strict=True)
        joined = (None if text[0] is None else [v for part in text for v in part] for text in texts)
        return Chunk(np.concatenate(vectors), *joined)


@dataclasses.dataclass(frozen=True)
class Columns:
    """The user's choice among a table's columns or an archive's arrays. Empty means not chosen."""

    id: str = ""
    label: str = ""
    vector: str = ""
    ignore: tuple[str, ...] = ()
    header: str = "auto"


def order_of(names: list[str] | None, coordinates: list[int]) -> list[str] | None:
    """Two digests: of which columns are the coordinates, and of their order."""
    if names is None:
        return None
    chosen = [names[i] for i in coordinates]
    return [hashlib.sha256(repr(v).encode()).hexdigest()[:16] for v in (sorted(chosen), chosen)]


def check_order(file: Source, wanted: list[str] | None, other: object) -> None:
    """Refuses a table that has the coordinates of another, in another order."""
    if file.order and wanted and file.order[0] == wanted[0] and file.order != wanted:
        raise InputError(f"{file.path} has the columns of {other}, but in another order.")


def is_gzipped(path: Path) -> bool:
    """By content, since browsers unpack files and leave the name."""
    with open(path, "rb") as stream:
        return stream.read(2) == _GZIP


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is gzipped."""
    try:
        with gzip.open(path) if is_gzipped(path) else open(path, "rb") as stream:
            yield stream  # type: ignore[misc]
    except EOFError:
        raise InputError(f"{path} is cut off: its gzip stream ends early.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}).") from None


def refuse_impostors(path: Path, head: bytes) -> None:
    """Names the things that most often stand in place of a data file."""
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if not head:
        raise InputError(f"{path} is empty.")
    if text.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"<body")):
        raise InputError(f"{path} is an HTML or XML page, not data; a download probably failed.")
    if text.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not data; run `git lfs pull`.")


def check_size(path: Path, needed: int) -> None:
    """Refuses a header that promises more bytes than the file can hold."""
    size = path.stat().st_size
    if needed > size * (_DEFLATE_RATIO if is_gzipped(path) else 1):
        raise InputError(
            f"{path} is cut off or damaged: its header claims {needed:,} bytes, "
            f"but the file has {size:,}."
        )


def stream_rows(
    path: Path, stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[Chunk]:
    """The C-ordered array that is the rest of `stream`."""
    dim = checks.as_int(f"{path}: the dimension", math.prod(shape[1:]), high=limits.DIMENSION)
    step = limits.chunk_rows(dim)
    for first in range(0, shape[0], step):
        rows = min(step, shape[0] - first)
        raw = stream.read(rows * dim * dtype.itemsize)
        if (whole := len(raw) // (dim * dtype.itemsize)) < rows:
            raise InputError(
                f"{path} is cut off: its header claims {shape[0]:,} rows, "
                f"but it holds {first + whole:,}."
            )
        values = np.frombuffer(raw, dtype).reshape(rows, *shape[1:])
        yield Chunk(values.astype(dtype.newbyteorder("="), copy=False))
    if stream.read(1):  # Reaching the end also has gzip and zip verify their checksums.
        raise InputError(f"{path} goes on after the {shape[0]:,} rows that its header claims.")

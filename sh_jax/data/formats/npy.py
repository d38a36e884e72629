"""NumPy's .npy and .npz files. NumPy parses the headers; no value is ever unpickled."""

import contextlib
import dataclasses
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from sh_jax import checks, limits
from sh_jax.data import source
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.errors import InputError, unknown

KERAS_NAMES = ("x_train", "y_train", "x_test", "y_test")
_Header = tuple[tuple[int, ...], bool, np.dtype]


def open_npy(path: Path) -> Source:
    """A .npy file, gzipped or not."""
    with source.opened(path) as stream:
        header = shape, fortran, dtype = _header(path, stream)
        start = stream.tell()
    end = start + math.prod(shape) * dtype.itemsize
    source.check_size(path, end)

    if shape[0] and not source.is_gzipped(path) and path.stat().st_size == end:
        mapped = np.asarray(np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C"))
        return Source(path, lambda: _slices(mapped), shape[0], mapped)

    def chunks() -> Iterator[Chunk]:
        with source.opened(path) as stream:
            stream.seek(start)
            yield from _body(path, stream, header)

    return Source(path, chunks, shape[0])


def open_npz(path: Path, columns: Columns) -> Source:
    """One array of a .npz file, with ids and labels from others."""
    headers = npz_headers(path)
    if {"format", "shape", "data"} <= set(headers):
        raise InputError(f"{path} is a SciPy sparse matrix; save its .toarray() with np.save.")
    guesses = {role: role for role in ("id", "label") if role in headers and role != columns.vector}
    columns = dataclasses.replace(
        columns,
        id=columns.id or guesses.get("id", ""),
        label=columns.label or guesses.get("label", ""),
    )
    for name in filter(None, (columns.vector, columns.id, columns.label)):
        if name not in headers:
            raise unknown(f"array in {path}:", name, headers)
    tables = [name for name, (shape, *_) in headers.items() if len(shape) > 1]
    tables = [name for name in tables if name not in (columns.id, columns.label)]
    if not columns.vector and len(tables) != 1:
        raise InputError(
            f"{path} holds the arrays {', '.join(headers) or '(none)'}; "
            "name the one with the vectors by --vector_column."
        )
    chosen = columns.vector or tables[0]

    def parts(name: str) -> Iterator[Chunk]:
        with _archive(path) as archive, archive.open(f"{name}.npy") as stream:
            yield from _body(path, stream, _header(path, stream))

    def texts(name: str) -> list[str] | None:
        if not name:
            return None
        if headers[name][0] not in ((rows,), (rows, 1)):
            raise InputError(
                f"{path}: {name} has shape {headers[name][0]}, but {chosen} has {rows:,} rows."
            )
        return [text for part in parts(name) for text in as_texts(path, part.vectors)]

    def chunks() -> Iterator[Chunk]:
        extras, first = (texts(columns.id), texts(columns.label)), 0
        for vectors, *_ in parts(chosen):
            end = first + len(vectors)
            yield Chunk(vectors, *(None if e is None else e[first:end] for e in extras))
            first = end

    rows = (*headers[chosen][0], 0)[0]
    return Source(path, chunks, rows)


def npz_headers(path: Path) -> dict[str, _Header]:
    """Each array's shape, order and type."""
    headers = {}
    with _archive(path) as archive:
        if any(name.endswith(".pkl") for name in archive.namelist()):
            raise InputError(f"{path} holds a pickle, which is never loaded; save it with np.save.")
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    headers[name.removesuffix(".npy")] = _parse_header(path, stream)
    return headers


def as_texts(path: Path, values: np.ndarray) -> list[str]:
    """Ids or labels as text, with whole numbers written as integers."""
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{path}: an id or label is missing (NaN).")
    items = values.reshape(-1).tolist()
    items = [int(v) if isinstance(v, float) and v.is_integer() else v for v in items]
    return [v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in items]


@contextlib.contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with open(path, "rb") as stream:
        source.refuse_impostors(path, stream.read(64))
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as e:
            raise InputError(f"{path} is cut off or damaged, or is no .npz file ({e}).") from None


def _parse_header(path: Path, stream: IO[bytes]) -> _Header:
    try:
        major, _ = npy_format.read_magic(stream)
        size = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
        if major > 3 or size > limits.HEADER_BYTES:
            raise ValueError(f"version {major}, {size:,} bytes")
        stream.seek(npy_format.MAGIC_LEN)
        read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        return read(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        cause = str(error).splitlines()[0][:80]
        raise InputError(f"{path} has a cut-off or damaged .npy header ({cause}).") from None


def _header(path: Path, stream: IO[bytes]) -> _Header:
    shape, _, dtype = header = _parse_header(path, stream)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds Python objects, which are never unpickled; "
            "save a plain array, as in np.save(path, np.stack(rows))."
        )
    if not shape or min(shape) < 0 or not dtype.itemsize:
        raise InputError(f"{path} holds {dtype} of shape {shape}, not rows of values.")
    checks.as_int(f"{path}: the dimension", math.prod(shape[1:]), high=limits.DIMENSION)
    return header


def _body(path: Path, stream: IO[bytes], header: _Header) -> Iterator[Chunk]:
    shape, fortran, dtype = header
    if not fortran or not shape[0]:
        return source.stream_rows(path, stream, shape, dtype)
    # A stream that is stored by columns has no whole row until its end.
    values = source.stream_rows(path, stream, (math.prod(shape),), dtype)
    return _slices(np.concatenate([part.vectors for part in values]).reshape(shape, order="F"))


def _slices(array: np.ndarray) -> Iterator[Chunk]:
    step = limits.chunk_rows(math.prod(array.shape[1:]))
    return (Chunk(array[first : first + step]) for first in range(0, len(array), step))

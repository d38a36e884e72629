"""Opens a file of vectors with the reader that its content calls for."""

import math
import tempfile
from pathlib import Path

import numpy as np

from sh_jax import checks
from sh_jax.data import source
from sh_jax.data.formats import fvecs, idx, npy
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.data.text import delimited
from sh_jax.errors import InputError

_PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_REFUSED = {
    (".pkl", ".pickle", ".joblib", ".pt", ".pth"): "a pickle, which is never loaded; use np.save",
    (".xlsx", ".xls", ".ods"): "a spreadsheet; save it as CSV",
    (".json", ".jsonl", ".h5", ".hdf5", ".feather", ".arrow", ".safetensors", ".shj"): (
        "not in a format that is read: .npy, .npz, CSV, TSV, Parquet, .fvecs or IDX"
    ),
}
_BINARY_SUFFIXES = {".npy": "npy", ".npz": "npz", ".parquet": "parquet", ".idx": "idx"}


def open_file(path: Path, columns: Columns) -> Source:
    """The rows of a .npy, .npz, CSV, TSV, Parquet, .fvecs or IDX file."""
    kind = _kind(path)
    if kind == "text":
        return delimited.open_delimited(path, columns)
    if kind == "parquet":
        from sh_jax.data.formats import parquet  # pyarrow is slow to import.

        return parquet.open_parquet(path, columns)
    if columns.ignore or (kind != "npz" and (columns.id or columns.label or columns.vector)):
        raise InputError(f"{path} is a bare array ({kind}), so it has no columns to choose from.")
    if kind == "npz":
        return npy.open_npz(path, columns)
    return {"npy": npy.open_npy, "idx": idx.open_idx, "fvecs": fvecs.open_fvecs}[kind](path)


def read_labels(path: Path, rows: int) -> list[str]:
    """One label or id for each of `rows` vectors: an array, or a text file with one a line."""
    if _kind(path) == "text":
        return delimited.read_column(path, rows)
    values = open_file(path, Columns()).read().vectors
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{path} has shape {values.shape}, not one value for each of {rows:,} rows."
        )
    return npy.as_texts(path, values)


def as_matrix(file: Source, scratch: Path | None, progress: source.Progress) -> Chunk:
    """The whole file, with (rows, dim) vectors that are mapped from the disk and not held.

    Unless the file can be mapped itself, they are first copied to a nameless file in `scratch`.
    """
    if file.mapped is not None and file.mapped.ndim <= 2:
        return Chunk(flattened(file.path, file.mapped))
    texts: tuple[list[str], list[str]] = ([], [])
    shape, dtype = (0, 0), np.dtype(np.float32)
    with tempfile.TemporaryFile(dir=scratch) as spool:
        for values, *extras in file.chunks():
            vectors = flattened(file.path, values)
            shape, dtype = (shape[0] + len(vectors), vectors.shape[1]), vectors.dtype
            spool.write(vectors.tobytes())
            for gathered, extra in zip(texts, extras, strict=True):
                gathered += extra or []
            progress(len(vectors))
        if not shape[0]:
            raise InputError(f"{file.path} holds no rows.")
        spool.flush()
        return Chunk(np.memmap(spool, dtype, "r", shape=shape), *(text or None for text in texts))


def flattened(path: Path, values: np.ndarray) -> np.ndarray:
    """(rows, dim) real numbers. Images become vectors, and a flat array is one vector."""
    values = np.atleast_2d(np.asarray(checks.as_vectors(str(path), values)))
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _kind(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path} is a {'folder' if path.is_dir() else 'pipe or device'}, not a file."
        )
    with source.opened(path) as stream:
        head = stream.read(256)
    source.refuse_impostors(path, head)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in fvecs.TYPES:  # It has no mark of its own.
        return "fvecs"
    if head.startswith(_PICKLE_STARTS):
        suffix = ".pkl"
    for suffixes, reason in _REFUSED.items():
        if suffix in suffixes:
            raise InputError(f"{path} is {reason}.")
    for mark, kind in ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz"), (b"PAR1", "parquet")):
        if head.startswith(mark):
            return kind
    if idx.looks_like_idx(head) or suffix.endswith("ubyte") or path.stem.endswith("ubyte"):
        return "idx"
    return _BINARY_SUFFIXES.get(suffix, "text")

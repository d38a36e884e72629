"""NumPy's .npz files: zip archives of .npy files."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sh_jax.data import compression
from sh_jax.data.formats import archive, binary, npy
from sh_jax.data.source import Columns
from sh_jax.data.table import Kind, Table
from sh_jax.errors import InputError, shortened, unknown

KERAS_NAMES = ("x_train", "y_train", "x_test", "y_test")


def open_file(path: Path, columns: Columns) -> Table:
    """A .npz file."""
    arrays = []
    headers = read_headers(path)
    for name, header in headers.items():
        blocks = functools.partial(_blocks, path, name)
        arrays.append(archive.Array(name, header.shape, archive.kind_of(header.dtype), blocks))
    if {"format", "shape", "data"} <= set(headers):
        raise InputError(f"{path} is a SciPy sparse matrix; save its .toarray() with np.save.")
    for name in compression.zip_members(path):
        if not name.endswith(".npy"):  # It is listed so that leaving it out is reported.
            arrays.append(archive.Array(name, (), Kind.OTHER, lambda: iter([])))
    return archive.as_table(path, arrays)


def read_headers(path: Path) -> dict[str, npy.Header]:
    """Each array's header, by its name."""
    headers = {}
    with _opened(path) as members:
        if any(name.endswith(".pkl") for name in members.namelist()):
            raise InputError(f"{path} holds a pickle, which is never loaded; save it with np.save.")
        for name in compression.zip_members(path):
            if name.endswith(".npy"):
                with members.open(name) as stream:
                    headers[name.removesuffix(".npy")] = npy.read_header(path, stream)
    return headers


def read_array(path: Path, name: str) -> np.ndarray:
    """One whole array."""
    headers = read_headers(path)
    if name not in headers:
        raise unknown(f"array in {path}:", name, headers)
    blocks = list(_blocks(path, name))
    if not blocks:
        raise InputError(f"{path}: {name} holds no rows.")
    return np.concatenate(blocks)


def _blocks(path: Path, name: str) -> Iterator[np.ndarray]:
    with _opened(path) as members, members.open(f"{name}.npy") as stream:
        for chunk in npy.read_rows(path, stream):
            yield chunk.vectors


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    with open(path, "rb") as stream:
        binary.refuse_impostors(path, stream.read(64))
        try:
            with zipfile.ZipFile(stream) as members:
                yield members
        except InputError:
            raise
        except (*compression.ERRORS, ValueError) as error:
            raise InputError(
                f"{path} is cut off or damaged, or is no .npz file ({shortened(error)})."
            ) from None

"""HDF5 files. An array is named by its path in the file, as in `train/embeddings`."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sh_jax.data.formats import archive, binary
from sh_jax.data.source import Columns
from sh_jax.data.table import Kind, Table
from sh_jax.errors import InputError, shortened

if TYPE_CHECKING:
    import h5py


def open_file(path: Path, columns: Columns) -> Table:
    """An HDF5 file: its data sets, and the attributes that are lists."""
    with _opened(path) as file:
        names: list[str] = []
        file.visit(names.append)
        arrays = [_array(path, name, file[name]) for name in names if hasattr(file[name], "shape")]
        for name in ["", *names]:
            arrays += _listed_attributes(file[name or "/"], group=name.rpartition("/")[0])
    return archive.as_table(path, arrays)


def _array(path: Path, name: str, dataset: "h5py.Dataset") -> archive.Array:
    import h5py

    is_text = h5py.check_string_dtype(dataset.dtype) is not None
    kind = Kind.TEXT if is_text else archive.kind_of(dataset.dtype)
    return archive.Array(name, dataset.shape or (), kind, functools.partial(_blocks, path, name))


def _listed_attributes(item: "h5py.HLObject", group: str) -> Iterator[archive.Array]:
    for name, value in item.attrs.items():
        if isinstance(value, np.ndarray) and value.ndim == 1:
            yield archive.held(f"{group}/{name}".removeprefix("/"), value)


def _blocks(path: Path, name: str) -> Iterator[np.ndarray]:
    with _opened(path) as file:
        dataset = file[name]
        for rows in binary.row_slices(dataset.shape):
            yield dataset[rows]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path} is HDF5, which needs h5py: pip install 'sh-jax[hdf5]'.") from None
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is cut off, damaged or in use, or is not HDF5 ({shortened(error, 120)})."
        ) from None

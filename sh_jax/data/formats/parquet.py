"""Parquet tables, with a column for each coordinate or one column of lists."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from sh_jax import checks, limits
from sh_jax.data import roles, source
from sh_jax.data.formats import npy
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.errors import InputError

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_BATCH_ROWS = 1024


def open_parquet(path: Path, columns: Columns) -> Source:
    """A Parquet file, read a batch of rows at a time."""
    with _opened(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{path} has two columns with the same name.")
    is_list = [isinstance(kind, _LISTS) and _is_number(kind.value_type) for kind in schema.types]
    chosen = roles.assign(path, schema.names, is_list, columns)
    names = [schema.names[i] for i in chosen.coordinates if schema.names[i] not in indexes]
    extras = [None if i is None else schema.names[i] for i in (chosen.id, chosen.label)]
    unused = (n for i, n in enumerate(schema.names) if i not in chosen.named and n not in extras)
    roles.warn_left_out(path, [name for name in unused if name in indexes])
    if not names:
        raise InputError(f"{path} has no column of coordinates.")

    def chunks() -> Iterator[Chunk]:
        first, dim = 0, None
        with _opened(path) as file:
            wanted = list(dict.fromkeys([*names, *(name for name in extras if name is not None)]))
            for batch in file.iter_batches(_BATCH_ROWS, columns=wanted):
                if not batch.num_rows:
                    continue
                vectors = np.hstack([_numbers(path, n, batch[n], first, dim) for n in names])
                texts = (None if n is None else _texts(path, n, batch[n], first) for n in extras)
                yield Chunk(vectors, *texts)
                first, dim = first + batch.num_rows, vectors.shape[1]

    return Source(path, chunks, rows, order=source.order_of(names, list(range(len(names)))))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        # Unbuffered, a whole row group is read at once, and that may be the whole file.
        with open(path, "rb") as stream:
            yield pyarrow.parquet.ParquetFile(
                stream, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"{path} is cut off or damaged, or is not Parquet ({cause}).") from None


def _is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _refuse_nulls(path: Path, name: str, values: pa.Array, first: int, per_row: int = 1) -> None:
    if values.null_count:
        row = first + values.is_null().index(True).as_py() // per_row
        raise InputError(f"{path}: row {row} (counting from 0) lacks a value in column {name!r}.")


def _numbers(path: Path, name: str, values: pa.Array, first: int, dim: int | None) -> np.ndarray:
    """One column, as (rows, 1) or (rows, length of its lists)."""
    rows = len(values)
    _refuse_nulls(path, name, values, first)
    if isinstance(values.type, _LISTS):
        lengths = pyarrow.compute.list_value_length(values).to_numpy()
        dim = dim or checks.as_int(f"{path}: the dimension", lengths[0], high=limits.DIMENSION)
        if (odd := np.flatnonzero(lengths != dim)).size:
            raise InputError(
                f"{path}: row {first + odd[0]} (counting from 0) has {lengths[odd[0]]} values in "
                f"column {name!r}, but row 0 has {dim}."
            )
        values = values.flatten()
        _refuse_nulls(path, name, values, first, dim)
    if not _is_number(values.type):
        raise InputError(
            f"{path}: column {name!r} holds {values.type}, not numbers; name it in --id_column, "
            "--label_column or --ignore_columns."
        )
    values = values.cast(pa.float64()) if pa.types.is_decimal(values.type) else values
    return values.to_numpy(zero_copy_only=False).reshape(rows, -1)


def _texts(path: Path, name: str, values: pa.Array, first: int) -> list[str]:
    _refuse_nulls(path, name, values, first)
    return npy.as_texts(path, np.fromiter(values.to_pylist(), object, len(values)))

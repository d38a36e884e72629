"""Fits an index to a sample of a Dask array, and codes the array a block at a time."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import dask
import dask.array as da
import jax
import numpy as np
from distributed import Client, Future

from sh_jax import checks
from sh_jax.dask.shards import RemoteShard, Shard, joined
from sh_jax.errors import InputError
from sh_jax.fields import as_fields
from sh_jax.search import cells
from sh_jax.search.coding import fitting
from sh_jax.search.ids import as_ids, check_distinct
from sh_jax.search.index import Index, calibrated, without_drift_warning, without_recall_model


def build_shards(
    client: Client, key: jax.Array, vectors: Any, ids: Any, fields: Any, options: dict[str, Any]
) -> list[RemoteShard]:
    """Starts a shard for each worker. Each holds a run of rows, so their order is the array's."""
    key = checks.as_key(key)
    shard_count = max(1, len(client.nthreads()))
    with client.as_current():
        array = _in_row_blocks(vectors, shard_count)
        starts = np.cumsum([0, *array.chunks[0]]).tolist()
        id_blocks = _id_blocks(ids, starts)
        field_blocks = _field_blocks(fields, starts)
    blocks = array.to_delayed()[:, 0]
    # The graph holds the fit as a value: made again on another CPU, it could differ.
    base = dask.delayed(_fit(client, key, blocks, starts, array.shape[1], options))
    code = dask.delayed(_code_block)
    parts = client.compute(
        [code(base, *block) for block in zip(blocks, starts, id_blocks, field_blocks, strict=False)]
    )
    runs = np.array_split(np.arange(len(parts)), min(shard_count, len(parts)))
    return [_join(client, number, parts[run[0] : run[-1] + 1]) for number, run in enumerate(runs)]


def _join(client: Client, number: int, parts: list[Future]) -> RemoteShard:
    """A part at a time, so that Dask frees each one as soon as it is in the shard."""
    shard = RemoteShard.submit(client, number, joined, parts[:1])
    for part in parts[1:]:
        shard = shard.then(_followed_by, part)
    return shard.then(_finished)


def _followed_by(shard: Shard, part: Shard) -> Shard:
    return joined([shard, part])


def _finished(shard: Shard) -> Shard:
    return Shard(calibrated(shard.index))


def _in_row_blocks(vectors: Any, least_blocks: int) -> da.Array:
    """The array in blocks of whole rows, none of them empty or larger than a worker's share."""
    array = _with_known_shape(vectors if dask.is_dask_collection(vectors) else da.asarray(vectors))
    if array.ndim != 2 or not array.size:
        raise InputError(f"vectors must have shape (count, dim), neither 0, got {array.shape}.")
    most = -(-len(array) // least_blocks)
    sizes = [min(most, size - start) for size in array.chunks[0] for start in range(0, size, most)]
    return array.rechunk((tuple(sizes), -1))


def _with_known_shape(collection: Any) -> da.Array:
    if hasattr(collection, "to_dask_array"):
        return collection.to_dask_array(lengths=True)
    is_known = not np.isnan(collection.size)
    return collection if is_known else collection.copy().compute_chunk_sizes()


def _column_blocks(name: str, column: Any, starts: list[int]) -> list[Any]:
    """A Dask array or series, cut where the vectors are."""
    if not isinstance(column.dtype, np.dtype):  # As objects, times keep their zones.
        column = column.astype(object)
    array = _with_known_shape(column)
    if array.shape != (starts[-1],):
        raise InputError(f"{name} must have shape ({starts[-1]},), got {array.shape}.")
    return list(array.rechunk((tuple(np.diff(starts).tolist()),)).to_delayed())


def _id_blocks(ids: Any, starts: list[int]) -> list[Any]:
    """Only the driver can see that an id is in two shards, so it reads them all once."""
    if ids is None:
        return [None] * (len(starts) - 1)
    is_lazy = dask.is_dask_collection(ids)
    values = as_ids("ids", ids.compute() if is_lazy else ids)
    if len(values) != starts[-1]:
        raise InputError(f"There are {len(values):,} ids for {starts[-1]:,} vectors.")
    check_distinct(values)
    return _column_blocks("ids", ids, starts) if is_lazy else np.split(values, starts[1:-1])


def _field_blocks(fields: Any, starts: list[int]) -> list[dict[str, Any] | None]:
    """For each block its columns. Those that are Dask collections never come to the driver."""
    if fields is None:
        return [None] * (len(starts) - 1)
    if dask.is_dask_collection(fields):
        fields = {name: fields[name] for name in fields.columns}
    lazy = {}
    if isinstance(fields, Mapping):
        lazy = {
            name: _column_blocks(f"The field {name!r}", column, starts)
            for name, column in fields.items()
            if dask.is_dask_collection(column)
        }
        fields = {name: column for name, column in fields.items() if name not in lazy}
    held = as_fields(fields, starts[-1])
    return [
        {
            **held.take(np.arange(start, stop)).columns,
            **{name: blocks[number] for name, blocks in lazy.items()},
        }
        for number, (start, stop) in enumerate(itertools.pairwise(starts))
    ]


def _fit(
    client: Client,
    key: jax.Array,
    blocks: np.ndarray,
    starts: list[int],
    dim: int,
    options: dict[str, Any],
) -> Index:
    """An index with no rows, fitted on a worker to rows that are drawn evenly from all blocks."""
    count = starts[-1]
    cell_count = options.get("cells", 0)
    if isinstance(cell_count, str) and cell_count == "auto":
        cell_count = cells.automatic_count(count)
    cell_count = checks.as_int("cells", cell_count, 0)
    wanted = max(fitting.sample_size(dim), cells.sample_size(cell_count, dim))
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    rows = np.sort(random.choice(count, min(wanted, count), replace=False))
    rows_by_block = np.split(rows, rows.searchsorted(starts[1:-1]))
    take = dask.delayed(_take_rows)
    samples = [
        take(block, block_rows - start)
        for block, block_rows, start in zip(blocks, rows_by_block, starts, strict=False)
        if len(block_rows)
    ]
    options = {**options, "cells": cell_count} if cell_count else options
    build = functools.partial(Index.build, key, **options)
    return client.compute(dask.delayed(_fit_to_sample)(build, samples)).result()


def _take_rows(block: Any, rows: np.ndarray) -> np.ndarray:
    return np.asarray(checks.as_vectors("vectors", block))[rows]


def _fit_to_sample(build: functools.partial[Index], samples: list[np.ndarray]) -> Index:
    """Rows that an index refuses are left out here, so that their blocks name them by number."""
    sample = np.concatenate(samples)
    is_usable = np.isfinite(sample).all(axis=1)
    if build.keywords.get("metric", "cosine") == "cosine":
        is_usable &= sample.any(axis=1)
    if is_usable.any() and not is_usable.all():
        sample = sample[is_usable]
    # The blocks of sorted data lie far from the centre, though it is the right one for the whole.
    return without_recall_model(without_drift_warning(build(sample).empty()))


def _code_block(base: Index, block: Any, start: int, ids: Any, fields: Any) -> Shard:
    index = base.empty()
    with _naming_block(start):
        index.add(block, start + np.arange(len(block)) if ids is None else ids, fields=fields)
    return Shard(index)


@contextlib.contextmanager
def _naming_block(start: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"In the block whose row 0 is row {start:,}: {error}") from None

"""The memory of Dask's workers, as the rows of a `ShardedIndex` grow tenfold."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import jax
import numpy as np
from distributed import Client, LocalCluster

from benchmarks import sentences
from benchmarks.harness import Row, require
from benchmarks.tasks import Data
from sh_jax.dask import ShardedIndex

_WORKERS = 2
_BLOCK_ROWS = 4096
_BUILDS: dict[str, dict[str, Any]] = {
    "codes alone": {"coding": "learned"},
    "cells and kept vectors": {"coding": "learned", "cells": "auto", "keep_vectors": True},
}


def workers_memory(data: Data) -> Iterator[Row]:
    """Each worker's peak, beside its share of the input and of the saved index."""
    corpus = data.sentences().corpus
    with tempfile.TemporaryDirectory(dir=sentences.folder()) as folder:
        path = Path(folder, "corpus")
        corpus.tofile(path)
        for name, options in _BUILDS.items():
            for rows in (len(corpus) // 10, len(corpus)):
                peaks, saved_bytes = _build(path, corpus[:rows], options)
                ours = " and ".join(_megabytes(peak) for peak in sorted(peaks))
                index_share = _megabytes(saved_bytes / _WORKERS)
                input_share = _megabytes(corpus[:rows].nbytes / _WORKERS)
                shares = (
                    f"a worker's share of the index: {index_share}; of the input: {input_share}"
                )
                yield Row(f"sentences, {name}", f"peak memory at {rows:,} rows", ours, shares)


def _build(path: Path, corpus: np.ndarray, options: dict[str, Any]) -> tuple[list[int], int]:
    """On a new cluster: each worker's peak bytes, and the size of the saved index."""
    numbers = da.arange(len(corpus), chunks=_BLOCK_ROWS)
    dim = corpus.shape[1]
    vectors = numbers.map_blocks(
        _read_rows, path, dim, new_axis=1, chunks=(*numbers.chunks, dim), meta=corpus[:0]
    )
    cluster = LocalCluster(
        n_workers=_WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        index = ShardedIndex.build(client, jax.random.key(0), vectors, **options)
        require(index.search(corpus[-1], 1).ids == len(corpus) - 1, "a row finds itself")
        peaks = list(client.run(_peak_bytes).values())
        index.save(folder)
        return peaks, sum(file.stat().st_size for file in Path(folder).iterdir())


def _read_rows(rows: np.ndarray, path: Path, dim: int) -> np.ndarray:
    """Read, not mapped: the pages of a mapped file would count as the worker's memory."""
    values = np.fromfile(path, np.float32, len(rows) * dim, offset=4 * dim * int(rows[0]))
    return values.reshape(-1, dim)


def _peak_bytes() -> int:
    """Linux's own figure. That of `getrusage` includes the peak of the parent process."""
    (kilobytes,) = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"

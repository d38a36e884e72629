"""Exact Hamming search. Times are for one query."""

import functools
import os
from collections.abc import Iterator
from unittest import mock

import faiss
import jax.numpy as jnp
import numpy as np
from usearch.index import MetricKind, search

import sh_jax as sh
from benchmarks.harness import Row, Work, race, random_codes, require, versus


def _contenders(queries: np.ndarray, codes: np.ndarray, top: int) -> dict[str, Work]:
    """Ours and both of FAISS's methods, checked against each other."""
    contenders: dict[str, Work] = {
        "ours": functools.partial(sh.nearest, jnp.asarray(queries), jnp.asarray(codes), top)
    }
    for name, heap in (("FAISS heap", True), ("FAISS counting", False)):
        index = faiss.IndexBinaryFlat(8 * codes.shape[1])
        index.use_heap, index.query_batch_size = heap, 256 if heap else 32
        index.add(codes)
        contenders[name] = functools.partial(index.search, queries, top)
        require(contenders[name]()[0] == contenders["ours"]().distances, name)
    return contenders


def batches() -> Iterator[Row]:
    """256 queries."""
    for bits in (64, 256, 1024):
        for count in (60_000, 1_000_000):
            queries, codes = random_codes(256, bits, 1), random_codes(count, bits)
            for top in (1, 10, 100):
                times = race(rounds=3, **_contenders(queries, codes, top))
                work = f"{bits} bits, {count:,} codes, top {top}"
                yield versus("nearest", work, times, len(queries))


def single() -> Iterator[Row]:
    """One query against a million codes."""
    for bits in (64, 256, 1024):
        times = race(**_contenders(random_codes(1, bits, 1), random_codes(1_000_000, bits), 10))
        yield versus("one query", f"{bits} bits, 1,000,000 codes, top 10", times, 1)


def others() -> Iterator[Row]:
    """256 queries, 256 bits, 60,000 codes, top 10."""
    queries, codes = random_codes(256, 256, 1), random_codes(60_000, 256)
    ours = _contenders(queries, codes, 10)["ours"]
    peer = functools.partial(search, codes, queries, 10, MetricKind.Hamming, exact=True)
    require(peer().distances == ours().distances, "USearch")
    yield versus("also", "nearest", race(ours=ours, **{"USearch exact": peer}), len(queries))
    with mock.patch.dict(os.environ, SH_JAX_NATIVE="0"):
        times = race(**_contenders(queries, codes, 10))
    yield versus("also", "nearest, XLA backend", times, len(queries))

"""The index at one bit for each dimension: recall, speed and size."""

import functools
from collections.abc import Iterator
from pathlib import Path

import faiss
import jax
import numpy as np

import sh_jax as sh
from benchmarks.harness import Row, gaussian, race, versus
from sh_jax.data.datasets.mnist import load_mnist

_KEY = jax.random.key(0)
_QUERIES, _SEEDS = 1000, 3
_RABITQ = "RR,RaBitQfs"


def _rabitq(corpus: np.ndarray) -> faiss.Index:
    index = faiss.index_factory(corpus.shape[1], _RABITQ)
    index.train(corpus)
    index.add(corpus)
    return index


def _compare(name: str, vectors: np.ndarray) -> Iterator[Row]:
    unit = np.array(vectors, np.float32)
    faiss.normalize_L2(unit)
    corpus, queries, dim = unit[:-_QUERIES], unit[-_QUERIES:], unit.shape[1]
    flat, lsh, rabitq = (
        faiss.IndexFlatIP(dim),
        faiss.IndexLSH(dim, dim, True, True),
        _rabitq(corpus),
    )
    lsh.train(corpus)
    lsh.add(corpus)
    flat.add(corpus)
    truth = flat.search(queries, 10)[1]

    def recall(ids: np.ndarray) -> float:
        return float((ids[:, :, None] == truth[:, None]).any(axis=2).mean())

    indexes = [sh.Index.build(jax.random.key(s), corpus, keep_vectors=True) for s in range(_SEEDS)]
    group = f"index, {name}"
    for work, options, peer_name, peer in (
        ("recall@10", {}, _RABITQ, rabitq),
        ("recall@10, Hamming", {"scoring": "hamming"}, "IndexLSH", lsh),
        ("recall@10, 40 rescored", {"rescore": 40}, "IndexFlatIP", flat),
    ):
        ours = np.mean([recall(index.search(queries, 10, **options).ids) for index in indexes])
        theirs = recall(peer.search(queries, 10)[1])
        least = 0.98 if peer is flat else theirs - 0.005
        yield Row(
            group, work, f"{ours:.3f}", f"{peer_name}: {theirs:.3f}", ours / theirs, least / theirs
        )
    search = functools.partial(indexes[0].search, queries, 10)
    for peer_name, peer, target in ((_RABITQ, rabitq, 3), ("IndexFlatIP", flat, 1)):
        times = race(ours=search, **{peer_name: functools.partial(peer.search, queries, 10)})
        yield versus(group, "search", times, _QUERIES, target)
    rescored = functools.partial(search, rescore=40)
    times = race(ours=rescored, IndexFlatIP=functools.partial(flat.search, queries, 10))
    yield versus(group, "search, 40 rescored", times, _QUERIES)
    store, size = indexes[0]._store, faiss.downcast_index(rabitq.index).code_size
    ours_size = store.codes[0].nbytes + store.factors[0].nbytes
    yield Row(group, "bytes a vector", str(ours_size), f"{_RABITQ}: {size}", size / ours_size, 1)


def searching(embeddings: Path | None) -> Iterator[Row]:
    """The last 1000 rows are the queries, and the metric is the cosine."""
    if embeddings:
        yield from _compare(embeddings.stem, np.load(embeddings))
    train, _, test, _ = load_mnist("")
    yield from _compare("MNIST", np.concatenate([train, test[:_QUERIES]]).reshape(-1, 784))


def building() -> Iterator[Row]:
    """From an array in memory to a searchable index."""
    x = gaussian(50_000, 1536)
    times = race(rounds=3, ours=lambda: sh.Index.build(_KEY, x), **{_RABITQ: lambda: _rabitq(x)})
    yield versus("index", "build, 50,000 vectors of 1536", times, len(x), 5)

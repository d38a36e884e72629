"""The compiled steps of an index: making codes, and scanning them on one device or a mesh.

Asymmetric scoring is the RaBitQ estimator (Gao and Long, 2024). For a point v with projection p,
`<q, v>` is about `<project(q), sign(p)> * |v|² / |p|₁`, so `|q - v|²` needs two floats a point.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sh_jax.hashing import Hasher
from sh_jax.kernels import dispatch, flat, scan
from sh_jax.kernels.scan import Corpus, Found

SCORINGS = ("asymmetric", "hamming")


def rounded(count: int, digits: int = 4) -> int:
    """`count` rounded up to a few binary digits, so that few sizes are ever compiled."""
    spare = max(count.bit_length() - digits, 0)
    return -(-count >> spare) << spare


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    """`array` with zeros below, to this many rows."""
    if len(array) == rows:
        return array
    larger = flat.aligned_zeros((rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def summarise(hasher: Hasher, points: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
    """(rows, dim) points and their squared lengths -> codes, and (rows, 2) factors."""
    projections = np.asarray(hasher.project(padded(points, rounded(len(points), 1))))[: len(points)]
    sizes = np.einsum("ij->i", np.abs(projections))
    scales = np.divide(2 * lengths, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return np.packbits(projections >= 0, axis=1), np.stack([lengths, scales], axis=1)


class Scanner:
    """Codes placed on one device, or cut into equal runs of rows over a mesh."""

    def __init__(self, corpus: Corpus, mesh: Mesh | None) -> None:
        self._mesh, count = mesh, int(corpus.count)
        if mesh is None:
            self._rows, counts = corpus.codes.shape[0], np.array([count], np.int32)
        else:
            self._rows = rounded(max(1, -(-count // mesh.size)), 2)
            counts = np.clip(count - self._rows * np.arange(mesh.size), 0, self._rows)
        self._counts = self._place(counts.astype(np.int32), 1)
        self._codes, self._factors, self._alive = (
            self._place(array, self._rows)
            for array in (corpus.codes, corpus.factors, corpus.allowed)
        )

    def mask(self, allowed: np.ndarray) -> jax.Array:
        """A (capacity,) mask of rows, in the form that `best` takes."""
        return self._place(allowed, self._rows)

    def best(
        self, hasher: Hasher | None, queries: np.ndarray, top: int, scoring: str, mask: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores and rows, both (queries, top), for points or, with no hasher, for codes."""
        corpus = Corpus(
            self._codes, self._counts, self._alive if mask is None else mask, self._factors
        )
        inputs: Any = (hasher, padded(queries, rounded(len(queries))))
        if self._mesh is not None:
            inputs = jax.tree.map(lambda array: self._place(np.asarray(array), None), inputs)
        found = _best(
            inputs[0], inputs[1], corpus, top=rounded(top), scoring=scoring, mesh=self._mesh
        )
        scores, rows = (np.asarray(part)[: len(queries), :top] for part in found)
        return scores, rows

    def _place(self, array: Any, rows: int | None) -> Any:
        """`rows` of the array on each device, or all of it. A CPU shares the memory."""
        if array is None or self._mesh is None:
            return jax.device_put(array)
        if rows is None:
            whole = NamedSharding(self._mesh, PartitionSpec())
            return jax.make_array_from_callback(array.shape, whole, lambda _: array)
        return jax.make_array_from_callback(
            (rows * self._mesh.size, *array.shape[1:]),
            NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names)),
            lambda index: padded(array[cast(tuple, index)[0].start or 0 :][:rows], rows),
        )


@dispatch.compiled("top", "scoring", "mesh")
def _best(
    hasher: Hasher | None,
    queries: jax.Array,
    corpus: Corpus,
    top: int,
    scoring: str,
    mesh: Mesh | None,
) -> Found:
    local = functools.partial(_scan, top=top, scoring=scoring)
    if mesh is None:
        return local(hasher, queries, corpus)

    def merged(hasher: Hasher | None, queries: jax.Array, corpus: Corpus) -> Found:
        scores, rows = local(hasher, queries, corpus)
        rows += jax.lax.axis_index(mesh.axis_names) * corpus.codes.shape[0]
        gather = functools.partial(
            jax.lax.all_gather, axis_name=mesh.axis_names, axis=1, tiled=True
        )
        return scan.best_of(gather(scores), gather(rows), top)

    whole, cut = PartitionSpec(), PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        merged, mesh=mesh, in_specs=(whole, whole, cut), out_specs=whole, check_vma=False
    )(hasher, queries, corpus)


def _scan(
    hasher: Hasher | None, queries: jax.Array, corpus: Corpus, top: int, scoring: str
) -> Found:
    corpus = Corpus(corpus.codes, jnp.squeeze(corpus.count), corpus.allowed, corpus.factors)
    if hasher is None:
        return scan.hamming_scan(queries, corpus, top)
    if scoring == "hamming":
        return scan.hamming_scan(hasher.encode(queries), corpus, top)
    return scan.asymmetric_scan(hasher.project(queries), corpus, top)

"""A searchable collection of 1-bit codes."""

import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from sh_jax import checks
from sh_jax.errors import InputError, InputTypeError, unknown
from sh_jax.hashing import DEFAULT_MATRIX, Hasher, make_hasher
from sh_jax.search.columns import KeptVectors, is_mapped
from sh_jax.search.ids import Ids, as_ids
from sh_jax.search.nearest import Neighbors
from sh_jax.search.scoring import summarise
from sh_jax.search.searcher import Searcher
from sh_jax.search.space import METRICS, Progress, Space, blocks
from sh_jax.search.store import Store


class Index:
    """An exact scan over codes, at bits / 8 + 8 bytes a vector. `Index.build` makes one.

    Results are NumPy arrays. Distances are 1 - cosine, or Euclidean, and are estimates unless
    rescored. Ties go to the vector that was added first. A call that raises changes nothing.
    Threads may search at once, but not while one adds or removes.

    >>> import jax
    >>> vectors = np.random.default_rng(0).normal(size=(1000, 64))
    >>> index = Index.build(jax.random.key(0), vectors)
    >>> index.search(vectors[:3], top=1).ids.tolist()
    [[0], [1], [2]]
    """

    def __init__(self, _hasher: Hasher, _space: Space, _store: Store) -> None:
        self._hasher, self._space, self._store = _hasher, _space, _store
        self._column_order: list[str] | None = None  # Of the table that the command line indexed.

    @classmethod
    def build(
        cls,
        key: Any,
        vectors: Any,
        bits: int | None = None,
        *,
        ids: Any = None,
        metric: str = "cosine",
        center: bool = True,
        keep_vectors: bool = False,
        matrix: str = DEFAULT_MATRIX,
        pipeline: str = "short",
        progress: Progress | None = None,
        **options: Any,
    ) -> "Index":
        """Draws a hasher and indexes the vectors, a block at a time.

        Args:
            key: a JAX PRNG key.
            vectors: (count, dim) real numbers.
            bits: the size of a code; by default `dim`.
            ids: `count` distinct integers or texts; by default the row numbers.
            metric: "cosine" or "l2".
            center: whether to hash around the mean of these vectors, which then stays fixed.
            keep_vectors: whether to keep the vectors for rescoring. A memory-mapped array is
                referred to, so its file must not change; anything else is copied.
            matrix: as for `make_hasher`.
            pipeline: as for `make_hasher`.
            progress: called with the number of rows just read. Each row is read twice.
            **options: the family's options.
        """
        if metric not in METRICS:
            raise unknown("metric", metric, METRICS)
        x = np.asarray(checks.as_vectors("vectors", vectors))
        if x.ndim != 2:
            raise InputError(f"vectors must have shape (count, dim), got {x.shape}.")
        hasher = make_hasher(
            key, x.shape[1], x.shape[1] if bits is None else bits, matrix, pipeline, **options
        )
        codes, factors = np.zeros((0, -(-hasher.bits // 8)), np.uint8), np.zeros((0, 2), np.float32)
        store = Store(codes, factors, Ids(np.zeros(0, np.int64)))
        index = cls(hasher, Space.fit(x, metric, center, progress), store)
        index._add(x, ids, progress)
        store.kept = KeptVectors(x, borrow=is_mapped(x)) if keep_vectors else None
        return index

    @property
    def dim(self) -> int:
        """The length of a vector."""
        return self._hasher.dim

    @property
    def bits(self) -> int:
        """The size of a code."""
        return self._hasher.bits

    @property
    def metric(self) -> str:
        """Either "cosine" or "l2"."""
        return self._space.metric

    @property
    def ids(self) -> np.ndarray:
        """(count,) int64 or str objects, in the order in which they were added."""
        return self._store.ids.values[self._store.live_rows()]

    @property
    def codes(self) -> np.ndarray:
        """(count, ceil(bits / 8)) uint8, in the order of `ids`."""
        return self._store.codes[self._store.live_rows()]

    def encode(self, vectors: Any) -> np.ndarray:
        """(..., dim) -> (..., ceil(bits / 8)) uint8: the codes that `add` would store."""
        x, leading = self._rows("vectors", vectors)
        codes = [self._store.codes[:0], *(part[0] for part in self._summaries(x, None))]
        return np.concatenate(codes).reshape(*leading, codes[0].shape[1])

    def add(self, vectors: Any, ids: Any = None) -> np.ndarray:
        """Adds (count, dim) vectors, or one, and returns their (count,) ids.

        Without `ids`, they are numbered on from the largest id that was ever in the index.
        """
        return self._add(self._rows("vectors", vectors, flat=True)[0], ids, None)

    def remove(self, ids: Any) -> None:
        """Removes one id or many. All must be in the index."""
        self._store.remove(as_ids("ids", ids))

    def search(
        self,
        queries: Any,
        top: int = 10,
        *,
        scoring: str = "asymmetric",
        rescore: int | None = None,
        allow: Any = None,
    ) -> Neighbors:
        """The nearest vectors to each query.

        Args:
            queries: (..., dim).
            top: how many to find.
            scoring: "asymmetric" compares the query itself with the codes; "hamming" compares
                its code, which is faster and less accurate.
            rescore: the length of a shortlist to rank by true distance. Needs `keep_vectors`.
            allow: the only ids that may be found. Those not in the index are passed over.

        Returns:
            float64 distances and ids, each (..., found): `top`, or all there are if fewer.
        """
        x, leading = self._rows("queries", queries)
        shortlist = 0 if rescore is None else checks.as_int("rescore", rescore, 0)
        searcher = self._searcher(scoring, shortlist > 0, allow)
        distances, rows = searcher.nearest(x, checks.as_int("top", top), shortlist)
        shape = (*leading, rows.shape[1])
        return Neighbors(distances.reshape(shape), self._store.ids.values[rows].reshape(shape))

    def search_within(
        self,
        queries: Any,
        angle: float | None = None,
        *,
        distance: float | None = None,
        scoring: str = "hamming",
        rescore: bool = False,
        allow: Any = None,
    ) -> list[Neighbors]:
        """For each of (count, dim) queries, all vectors within an angle or a distance.

        `angle` is in radians, for a cosine index; `distance` is in the metric's units. With
        `rescore` every hit is truly within it, but one whose estimate is far off can be missed.
        Hamming scoring is the default here, since it is the more precise at small angles.
        """
        x, radius = self._rows("queries", queries, flat=True)[0], self._radius(angle, distance)
        hits = self._searcher(scoring, rescore, allow).within(x, radius)
        return [Neighbors(distances, self._store.ids.values[rows]) for distances, rows in hits]

    def near_duplicates(
        self, angle: float | None = None, *, distance: float | None = None, rescore: bool = False
    ) -> Neighbors:
        """The pairs within an angle or a distance, as for `search_within`, each pair once.

        Returns:
            (pairs,) distances and (pairs, 2) ids, the nearest pair first.
        """
        own, radius = self._store.live_rows(), self._radius(angle, distance)
        hits = self._searcher("asymmetric", rescore, None).around_rows(own, radius)
        found = {
            (min(row, other), max(row, other)): value
            for row, (values, others) in zip(own.tolist(), hits, strict=True)
            for value, other in zip(values.tolist(), others.tolist(), strict=True)
            if other != row
        }
        pairs = sorted(found, key=lambda pair: (found[pair], pair))
        rows = np.array(pairs, np.int64).reshape(-1, 2)
        return Neighbors(np.array([found[pair] for pair in pairs]), self._store.ids.values[rows])

    def shard(self, mesh: Mesh | None) -> "Index":
        """Spreads the scan over all devices of a mesh, or with None stops that. Returns the index.

        The results stay the same. If the mesh spans processes, each must hold the same index
        (`load(path, mmap=True)` is cheap) and make the same calls.
        """
        if mesh is not None and not isinstance(mesh, Mesh):
            raise InputTypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
        self._store.shard(mesh)
        return self

    def __len__(self) -> int:
        return self._store.size

    def __repr__(self) -> str:
        return (
            f"Index({len(self):,} vectors, dim={self.dim}, bits={self.bits}, "
            f"metric={self.metric!r}, keep_vectors={self._store.kept is not None})"
        )

    def _rows(self, name: str, value: Any, flat: bool = False) -> tuple[np.ndarray, tuple]:
        """(count, dim) vectors, and the leading axes that they came with."""
        x = np.asarray(checks.as_vectors(name, value, self.dim))
        if flat and x.ndim > 2:
            raise InputError(f"{name} must have shape (count, {self.dim}), got {x.shape}.")
        return x.reshape(-1, self.dim), x.shape[:-1]

    def _summaries(self, x: np.ndarray, progress: Progress | None) -> Any:
        for first, block in blocks(x, progress):
            yield summarise(self._hasher, *self._space.enter("vectors", block, first))

    def _add(self, x: np.ndarray, ids: Any, progress: Progress | None) -> np.ndarray:
        ids = self._store.ids.fresh(len(x)) if ids is None else as_ids("ids", ids)
        if len(ids) != len(x):
            raise InputError(f"There are {len(ids):,} ids for {len(x):,} vectors.")
        self._store.append(ids, self._summaries(x, progress), x)
        return ids

    def _searcher(self, scoring: str, rescores: bool, allow: Any) -> Searcher:
        return Searcher(self._hasher, self._space, self._store, scoring, rescores, allow)

    def _radius(self, angle: float | None, distance: float | None) -> float:
        if (angle is None) == (distance is None):
            raise InputError("Give either an angle or a distance.")
        if angle is None:
            return checks.as_real("distance", distance, 0, math.inf, closed=True)
        if self.metric != "cosine":
            raise InputError("An l2 index has no angles; give distance= instead.")
        return 1 - math.cos(checks.as_real("angle (in radians)", angle, 0, math.pi, closed=True))

"""The rows of an index: codes, factors, ids and, if they are kept, the original vectors."""

from collections.abc import Iterable

import numpy as np
from jax.sharding import Mesh

from sh_jax import checks, limits
from sh_jax.errors import InputError
from sh_jax.kernels.scan import Corpus
from sh_jax.search.columns import KeptVectors, with_room
from sh_jax.search.ids import Ids, check_distinct
from sh_jax.search.scoring import Scanner


class Store:
    """A change happens whole or not at all. Removed rows are masked, and dropped in bulk."""

    def __init__(self, codes: np.ndarray, factors: np.ndarray, ids: Ids) -> None:
        self.codes, self.factors, self.ids = codes, factors, ids  # With spare rows at the end.
        self.kept: KeptVectors | None = None
        self.size = ids.count
        self._alive: np.ndarray | None = None
        self._mesh: Mesh | None = None
        self._scanner: Scanner | None = None

    def live_rows(self) -> np.ndarray:
        """The rows that were not removed, in rising order."""
        count = self.ids.count
        return np.arange(count) if self._alive is None else np.flatnonzero(self._alive[:count])

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Each id's row, or -1."""
        rows = self.ids.rows_of(ids)
        return rows if self._alive is None else np.where((rows >= 0) & self._alive[rows], rows, -1)

    def append(self, ids: np.ndarray, parts: Iterable[tuple], vectors: np.ndarray) -> None:
        """Adds rows, whose (codes, factors) come in parts that may still raise."""
        check_distinct(ids)
        if (present := ids[self.rows_of(ids) >= 0]).size:
            raise InputError(f"The id {present.tolist()[0]!r} is in the index already.")
        start = at = self.ids.count
        end = checks.as_int("The number of vectors", start + len(ids), 0, limits.CODES)
        codes, factors = with_room(self.codes, start, end), with_room(self.factors, start, end)
        for new_codes, new_factors in parts:
            codes[at : at + len(new_codes)], factors[at : at + len(new_codes)] = (
                new_codes,
                new_factors,
            )
            at += len(new_codes)
        if self.kept is not None:
            self.kept.append(vectors)
        if self._alive is not None:
            self._alive = with_room(self._alive, start, len(codes))
            self._alive[start:end] = True
        self.ids.append(ids)
        self.codes, self.factors, self.size, self._scanner = (
            codes,
            factors,
            self.size + len(ids),
            None,
        )

    def remove(self, ids: np.ndarray) -> None:
        """Takes out the rows with these ids."""
        check_distinct(ids)
        rows = self.rows_of(ids)
        if (missing := ids[rows < 0]).size:
            raise InputError(f"The id {missing.tolist()[0]!r} is not in the index.")
        if not len(ids):
            return
        if self._alive is None:
            self._alive = self.mask_of(self.live_rows())
        self._alive[rows], self.size, self._scanner = False, self.size - len(ids), None
        if self.size < 0.75 * self.ids.count:
            self._compact(self._alive[: self.ids.count])

    def mask_of(self, rows: np.ndarray) -> np.ndarray:
        """A mask as long as `codes`."""
        mask = with_room(np.zeros(0, bool), 0, len(self.codes))[: len(self.codes)]
        mask[rows] = True
        return mask

    def shard(self, mesh: Mesh | None) -> None:
        """Chooses where scans run."""
        self._mesh, self._scanner = mesh, None

    def scanner(self) -> Scanner:
        """The rows on their devices. They are placed again after a change."""
        if self._scanner is None:
            alive = None if self._alive is None else self._alive[: len(self.codes)]
            self._scanner = Scanner(
                Corpus(self.codes, self.ids.count, alive, self.factors), self._mesh
            )
        return self._scanner

    def _compact(self, keep: np.ndarray) -> None:
        def retained(array: np.ndarray) -> np.ndarray:
            smaller = with_room(array[:0], 0, self.size)
            np.compress(keep, array[: len(keep)], axis=0, out=smaller[: self.size])
            return smaller

        self.codes, self.factors = retained(self.codes), retained(self.factors)
        self.ids, self._alive = Ids(self.ids.values[: len(keep)][keep], self.ids.following), None
        if self.kept is not None:
            self.kept.retain(keep)

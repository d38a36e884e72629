"""The rows of an index that lie near one another: as pairs, or as groups."""

from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index.queries import WIDENING
from sh_jax.search.query import Searcher
from sh_jax.search.ranges import around_rows

_CROWD = 128  # A row with more neighbours than this is not asked for all of them.
_MOST_LINKS = 1 << 22  # That are held at a time.


class Pairs(NamedTuple):
    """Each pair once, the nearest first."""

    distances: np.ndarray  # (pairs,)
    rows: np.ndarray  # (pairs, 2), the earlier row first.


def near_pairs(searcher: Searcher, radius: float) -> Pairs:
    """The pairs that either of their rows finds."""
    rows = searcher.snapshot.live_rows()
    key_parts = [np.zeros(0, np.int64)]
    distance_parts = [np.zeros(0)]
    for matches in around_rows(searcher, rows, radius):
        query_rows = rows[matches.queries]
        # Hamming distance is the same both ways, so there one way is enough.
        wanted = query_rows < matches.rows if searcher.by_hamming else query_rows != matches.rows
        keys = np.minimum(query_rows, matches.rows) << 32 | np.maximum(query_rows, matches.rows)
        key_parts.append(keys[wanted])
        distance_parts.append(matches.distances[wanted])
    keys = np.concatenate(key_parts)
    key_parts.clear()
    distances = np.concatenate(distance_parts)
    distance_parts.clear()

    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    is_first = np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    keys = keys[is_first]
    distances = distances[order[is_first]]
    order = np.argsort(distances, kind="stable")
    keys = keys[order]
    pair_rows = np.empty((len(keys), 2), np.int32)
    pair_rows[:, 0] = keys >> 32
    pair_rows[:, 1] = keys & 0xFFFFFFFF
    return Pairs(distances[order], pair_rows)


def near_groups(searcher: Searcher, radius: float) -> list[np.ndarray]:
    """The connected components of `near_pairs`, each rising, in the order of their first rows.

    n copies make n² / 2 pairs, so those are never listed. A row in a crowd first gets only some of
    its neighbours, and is later searched again among the rows outside its group.
    """
    rows = searcher.snapshot.live_rows()
    groups = _Groups(int(searcher.row_set.row_starts[-1]))
    crowded = [np.zeros(0, np.int64)]
    for matches in around_rows(searcher, rows, radius, most=_CROWD):
        groups.link(rows[matches.queries], matches.rows)
        crowded.append(rows[matches.crowded])
    pending = np.concatenate(crowded)
    while len(pending):
        pending = _finish_group(searcher, radius, groups, rows, pending)

    labels = groups.labels()[rows]
    shared = np.bincount(labels, minlength=1)[labels] > 1
    order = np.argsort(labels[shared], kind="stable")
    ends = np.flatnonzero(np.diff(labels[shared][order])) + 1
    members = np.split(rows[shared][order], ends) if shared.any() else []
    return sorted(members, key=lambda group: group[0])


def _finish_group(
    searcher: Searcher, radius: float, groups: "_Groups", rows: np.ndarray, pending: np.ndarray
) -> np.ndarray:
    """Searches from the crowded rows in the group of the first. Returns the other crowded rows.

    One row goes first, because it may bring in the whole crowd, and then ever more at a time.
    """
    seed = pending[0]
    size = 1
    while True:
        labels = groups.labels()
        inside = np.flatnonzero(labels[pending] == labels[seed])[:size]
        if not len(inside):
            return pending
        outside = rows[labels[rows] != labels[seed]]
        among_others = searcher.among(searcher.snapshot.row_set_of(outside))
        found = [matches.rows for matches in around_rows(among_others, pending[inside], radius)]
        groups.absorb(seed, np.concatenate([np.zeros(0, np.int32), *found]))
        pending = np.delete(pending, inside)
        size = min(WIDENING**2 * size, 4096)


class _Groups:
    """A label for each row, shared by those that are linked."""

    def __init__(self, rows: int) -> None:
        self._labels = np.arange(rows, dtype=np.int32)
        self._links: list[np.ndarray] = []  # Each is (2, links), and not yet in the labels.
        self._link_count = 0

    def link(self, first: np.ndarray, second: np.ndarray) -> None:
        """Puts each pair of rows in one group."""
        self._links.append(np.stack([first, second])[:, first != second])
        self._link_count += len(first)
        if self._link_count > _MOST_LINKS:
            self.labels()

    def absorb(self, row: int, others: np.ndarray) -> None:
        """Joins the groups of `others` to that of `row`."""
        labels = self.labels()
        if len(others):
            labels[np.isin(labels, labels[others])] = labels[row]

    def labels(self) -> np.ndarray:
        """(rows,) int32."""
        from scipy.sparse import coo_array, csgraph  # It is slow to import.

        if self._links:
            ends = self._labels[np.hstack(self._links)]
            shape = (len(self._labels), len(self._labels))
            graph = coo_array((np.ones(ends.shape[1], bool), (ends[0], ends[1])), shape)
            _, components = csgraph.connected_components(graph, directed=False)
            self._labels = components[self._labels]
            self._links = []
            self._link_count = 0
        return self._labels

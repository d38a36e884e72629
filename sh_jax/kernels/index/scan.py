"""The two passes over codes: a scan of their leading bits, and the refining of its shortlist."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sh_jax import limits
from sh_jax.kernels import loader
from sh_jax.kernels.index import native
from sh_jax.kernels.index.dense import lowest
from sh_jax.kernels.index.queries import Queries, Ranking
from sh_jax.kernels.index.rows import RowSet

if TYPE_CHECKING:
    from jax.sharding import Mesh


class Refined(NamedTuple):
    """The best slots of each shortlist, and how the second half of the shortlist scored."""

    best: Ranking
    tail_means: np.ndarray  # (queries,) float32; infinite for a shortlist that is not full.
    tail_deviations: np.ndarray  # (queries,) float32


def scan(rows: RowSet, queries: Queries, top: int, mesh: "Mesh | None" = None) -> Ranking:
    """The best slots by the leading planes and 8-bit weights, ties to the lowest slot."""
    if mesh is not None or not loader.native_available():
        from sh_jax.kernels.xla import device_scan

        return device_scan.scan(rows, queries, top, mesh)
    found = Ranking.allocate(len(queries.rows), top)
    problem = native.IndexScan(
        segments=rows.struct,
        planes=rows.code_format.leading.struct,
        queries=queries.struct(),
        top=top,
        scores=native.address(found.scores, np.float32),
        slots=native.address(found.labels, np.int32),
    )
    native.run("scan_index", problem)
    return found


def refine(rows: RowSet, queries: Queries, shortlists: np.ndarray, top: int) -> Refined:
    """The best of (queries, shortlist) slots from a scan, by whole codes and float weights."""
    if not loader.native_available():
        return _refine_in_numpy(rows, queries, shortlists, top)
    count = len(shortlists)
    found = Refined(
        Ranking.allocate(count, top), np.empty(count, np.float32), np.empty(count, np.float32)
    )
    problem = native.Refinement(
        segments=rows.struct,
        planes=rows.code_format.whole.struct,
        first_low_bit=rows.code_format.first_low_bit,
        free_bits=rows.code_format.free_bits,
        queries=queries.struct(),
        shortlists=native.address(shortlists, np.int32),
        shortlist=shortlists.shape[1],
        top=top,
        scores=native.address(found.best.scores, np.float32),
        slots=native.address(found.best.labels, np.int32),
        tail_means=native.address(found.tail_means, np.float32),
        tail_deviations=native.address(found.tail_deviations, np.float32),
    )
    native.run("refine", problem)
    return found


def _refine_in_numpy(rows: RowSet, queries: Queries, shortlists: np.ndarray, top: int) -> Refined:
    scores = _whole_scores(rows, queries, shortlists)
    best_scores, places = lowest(scores, top)
    slots = np.where(places < 0, places, np.take_along_axis(shortlists, places, axis=1))
    is_full = shortlists[:, -1] >= 0
    tails = np.where(is_full[:, None], scores[:, scores.shape[1] // 2 :], np.float64(0))
    means = np.where(is_full, tails.mean(axis=1), np.inf).astype(np.float32)
    return Refined(Ranking(best_scores, slots), means, tails.std(axis=1).astype(np.float32))


def _whole_scores(rows: RowSet, queries: Queries, shortlists: np.ndarray) -> np.ndarray:
    planes = rows.code_format.whole
    weights = planes.weigh(queries.rows)
    biases = queries.cell_biases(rows.cells)
    scores = np.full(shortlists.shape, np.inf, np.float32)
    filled = np.argwhere(shortlists >= 0)
    step = limits.chunk_rows(4 * len(planes))
    for start in range(0, len(filled), step):
        query, place = filled[start : start + step].T
        slots = shortlists[query, place]
        coded = rows.take(slots)
        dots = np.einsum("ij,ij->i", rows.code_format.signs(coded.codes), weights[query])
        offsets = coded.offsets
        if queries.offset_weights is not None:
            offsets = offsets * queries.offset_weights[query]
        scores[query, place] = offsets + biases[query, rows.cells_of(slots)] - coded.scales * dots
    return scores

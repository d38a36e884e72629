"""The two passes over codes: a scan of their leading bits, and the refining of its shortlist."""

import numpy as np
from jax.sharding import Mesh

from sh_jax import limits
from sh_jax.kernels import dispatch
from sh_jax.kernels.index import device_scan, native
from sh_jax.kernels.index.dense import lowest
from sh_jax.kernels.index.queries import Queries, Ranking
from sh_jax.kernels.index.rows import RowSet


def scan(rows: RowSet, queries: Queries, top: int, mesh: Mesh | None = None) -> Ranking:
    """The best slots by the leading planes and 8-bit weights, ties to the lowest slot."""
    if mesh is not None or not dispatch.use_native():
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


def refine(rows: RowSet, queries: Queries, shortlists: np.ndarray, top: int) -> Ranking:
    """The best of (queries, shortlist) slots from a scan, by whole codes and float weights.

    The labels of the result are places in the shortlists.
    """
    if not dispatch.use_native():
        return lowest(_whole_scores(rows, queries, shortlists), top)
    found = Ranking.allocate(len(shortlists), top)
    problem = native.Refinement(
        segments=rows.struct,
        planes=rows.code_format.whole.struct,
        first_low_bit=rows.code_format.first_low_bit,
        free_bits=rows.code_format.free_bits,
        queries=queries.struct(),
        shortlists=native.address(shortlists, np.int32),
        shortlist=shortlists.shape[1],
        top=top,
        scores=native.address(found.scores, np.float32),
        places=native.address(found.labels, np.int32),
    )
    native.run("refine", problem)
    return found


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

"""A search of one snapshot: checks its options, turns them into parameters, and runs it."""

import copy
import functools
import math
from collections.abc import Iterator

import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.kernels.index import native
from sh_jax.kernels.index.queries import (
    Fault,
    ProbeRule,
    QueryBatch,
    SearchError,
    SearchParams,
    TopK,
)
from sh_jax.kernels.index.rows import RowSet
from sh_jax.search import calibration, effort
from sh_jax.search.preprocessor import Targets
from sh_jax.search.recall_model import TARGETS
from sh_jax.search.snapshot import Snapshot

SCORINGS = ("asymmetric", "hamming")
DEFAULT_RECALL = 0.98

_MOST_QUERIES = 2048
# The most of the loss that a shortlist may take, since rows that cells lose cost more to win back.
# It stops as soon as it is within that, and so takes about half.
_SHORTLIST_SHARE = 0.2
# With only one row in so many allowed or left, every cell is visited: the neighbours lie beyond
# what the model has seen, and a scan skips most of the codes.
_MOST_THINNESS = 128
_FAULTS = {
    Fault.QUERY: "The queries changed while they were searched.",
    Fault.KEPT: "The kept vectors hold NaN, infinity or zeros: their file has changed.",
    Fault.ROWS: "The index is damaged. Load its file with verify=True to check it.",
}


def batches(count: int, values_per_query: int) -> Iterator[slice]:
    """Cuts queries into batches of bounded memory."""
    step = min(_MOST_QUERIES, limits.chunk_rows(values_per_query))
    return (slice(start, start + step) for start in range(0, count, step))


class Searcher:
    """Searches a snapshot, among all its live rows or those of a `row_set`.

    The other arguments are those of `Index.search`, as the user gave them.

    Attributes:
        candidates: how many rows may be found.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        row_set: RowSet | None = None,
        scoring: str = "asymmetric",
        rescore: int | bool | None = None,
        probes: int | None = None,
        recall: float | None = None,
    ) -> None:
        self.snapshot = snapshot
        self.row_set = snapshot.row_set if row_set is None else row_set
        self.candidates = snapshot.size if row_set is None else row_set.count_allowed()
        if scoring not in SCORINGS:
            raise unknown("scoring", scoring, SCORINGS)
        self.by_hamming = scoring == "hamming"
        if self.by_hamming and (cause := snapshot.codec.why_not_hamming):
            raise InputError(f"Hamming scoring has no meaning here: {cause}.")
        is_flag = rescore is None or isinstance(rescore, bool | np.bool_)
        self._shortlist = 0 if is_flag else checks.as_int("rescore", rescore, 0)
        self.rescores = bool(rescore)
        if self.rescores and snapshot.kept_dtype is None:
            raise InputError("Rescoring needs the vectors; build the index with keep_vectors.")
        if probes is not None and recall is not None:
            raise InputError("Give either recall or probes: a recall chooses the probes itself.")
        self._probes = None if probes is None else checks.as_int("probes", probes)
        self._recall = None if recall is None else _as_recall(recall)

    def among(self, row_set: RowSet) -> "Searcher":
        """The same search among other rows."""
        other = copy.copy(self)
        other.row_set = row_set
        other.candidates = row_set.count_allowed()
        return other

    def nearest(self, queries: np.ndarray, top: int) -> TopK:
        """The distances and rows of the `top` nearest of (count, dim) queries, or of all."""
        top = min(checks.as_int("top", top), self.candidates)
        params = self._params(top, max(top, self._shortlist), lists=False)
        if len(queries) == 1:
            return self._nearest_in_batch(queries, 0, params)
        found = TopK.allocate(len(queries), top, np.float64)
        for batch in batches(len(queries), self.values_per_query(params.depth)):
            found.put(batch, self._nearest_in_batch(queries[batch], batch.start, params))
        return found

    def shortlist(self, targets: Targets, radii: np.ndarray, length: int) -> TopK:
        """`length` rows in the order of their codes, with true scores or estimates of them.

        The cells are those in which rows with scores up to the (count,) radii may be expected.
        """
        with np.errstate(over="ignore"):
            batch = self.snapshot.codec.project(targets)._replace(radii=radii.astype(np.float32))
        return self._run(batch, self._params(length // 8 + 1, length, lists=True))

    def nearest_codes(self, codes: np.ndarray, length: int) -> TopK:
        """The Hamming distances and rows of the `length` nearest of (count, bytes) sign codes."""
        return self._run(QueryBatch(codes=codes), self._params(length, length, lists=True))

    def values_per_query(self, depth: int) -> int:
        """About how many numbers one query takes while it is in work."""
        codec = self.snapshot.codec
        return max(depth, codec.dim, codec.coding.bits, codec.cell_count)

    def _nearest_in_batch(self, queries: np.ndarray, first: int, params: SearchParams) -> TopK:
        codec = self.snapshot.codec
        if params.top and self.snapshot.view.takes_vectors and native.is_readable(queries.dtype):
            try:
                scores, rows = self._run(queries, params)
            except InputError:
                codec.preprocessor.to_targets(queries, first)  # It names a bad query.
                raise
            return TopK(codec.preprocessor.distances(scores), rows)
        targets = codec.preprocessor.to_targets(queries, first)
        if not params.top:
            return TopK.allocate(len(queries), 0, np.float64)
        scores, rows = self._run(codec.project(targets), params)
        return TopK(codec.preprocessor.distances(scores, targets), rows)

    def _run(self, queries: QueryBatch | np.ndarray, params: SearchParams) -> TopK:
        scan = None
        if self.snapshot.mesh is not None:
            from sh_jax.kernels.xla import device_scan

            scan = functools.partial(device_scan.scan, self.row_set, mesh=self.snapshot.mesh)
        try:
            return self.snapshot.view.search(queries, self.row_set, params, scan)
        except SearchError as error:
            raise InputError(_FAULTS[error.args[0]]) from None

    def _params(self, top: int, length: int, lists: bool) -> SearchParams:
        codec = self.snapshot.codec
        loss = 1 - (self._recall or DEFAULT_RECALL)
        shortlist_loss = 0.0
        if self.rescores and not self._shortlist and not lists:
            shortlist_loss = loss if codec.cells is None else _SHORTLIST_SHARE * loss
            length = length if loss else self.candidates
        probes, rule = 1, None
        if codec.cells is not None:
            finds_true = self.rescores and (lists or not self._shortlist or length >= 2 * top)
            probes, rule = self._probing(top, 1 - loss + shortlist_loss / 2, finds_true)
        request = effort.Request(
            top,
            min(length, self.candidates),
            min(probes, codec.cell_count),
            rule,
            shortlist_loss,
            self.by_hamming,
            self.rescores,
            lists,
        )
        share = codec.coding.code_format.scanned_share
        return effort.plan(request, codec.refines, share, self.candidates)

    def _probing(self, top: int, recall: float, finds_true: bool) -> tuple[int, ProbeRule | None]:
        """The cells of the first round, and the rule for those after it."""
        snapshot = self.snapshot
        cells = snapshot.codec.cell_count
        if self._probes is not None:
            return self._probes, None
        if recall > TARGETS[-1] or not self.candidates:
            return cells, None
        model = snapshot.recall_model
        assert model is not None
        thinness = max(model.size, snapshot.size) / self.candidates
        if thinness >= _MOST_THINNESS or self.candidates <= cells:
            return cells, None
        # Rows of a few topics lie far from most queries, in few cells, which cost little to visit.
        if thinness > 2 and 2 * self.row_set.occupied_cells <= cells:
            return cells, None
        farness = thinness * max(top / 10, 1)  # As if `top` were this many tens, among all rows.
        if model.weights is None and self._recall is None:
            return math.ceil(snapshot.codec.probes * math.sqrt(farness)), None
        if model.weights is None:
            if not model.stand_in:
                model.stand_in.append(calibration.fit(snapshot))
            model = model.stand_in[0]
        rule, usual_probes = model.rule(recall, finds_true)
        return math.ceil(usual_probes / 2 * farness**0.25), rule


def _as_recall(value: object) -> float:
    recall = checks.as_real("recall", value, -math.inf, math.inf, closed=True)
    if not 0 < recall <= 1:
        raise InputError(f"recall must be above 0 and at most 1, such as 0.95; got {value!r}.")
    return recall

"""Search under a filter on fields: beside FAISS's IVF with a bitmap, and beside `allow`."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import sh_jax as sh
from benchmarks import engines
from benchmarks.cells import Setting, least_effort
from benchmarks.engines import Dial, Search
from benchmarks.harness import Row, require, take_turns, versus
from benchmarks.tasks import TOP, Data, Task

_RECALL = 0.95
_SHARES = (0.5, 0.05, 0.001)
_SINGLE_QUERIES = 200


class Filtered(NamedTuple):
    """A filter, the rows that pass it, and the task of searching only those."""

    where: dict[str, Any]
    rows: np.ndarray
    task: Task

    @classmethod
    def of(cls, task: Task, share: float) -> "Filtered":
        """A filter that passes this share of the rows, whatever their vectors."""
        bound = max(TOP, round(share * len(task.corpus)))
        rows = np.flatnonzero(_ranks(len(task.corpus)) < bound)
        own_task = Task(f"{task.title}, {100 * share:g} % pass", task.corpus[rows], task.queries)
        return cls({"rank": {"$lt": bound}}, rows, own_task)

    def recall(self, search: Search) -> float:
        """Of the true neighbours among the rows that pass. No other row may be found."""
        found = search(self.task.queries)
        require(np.isin(found, self.rows) | (found < 0), "a row that does not pass was found")
        return self.task.recall(np.where(found < 0, -1, self.rows.searchsorted(found)))


class FaissIvf(NamedTuple):
    """Two indexes with the same cells: 4-bit product codes with reranking, and plain vectors."""

    fast_scan: Any
    flat: Any

    @classmethod
    def build(cls, corpus: np.ndarray) -> "FaissIvf":
        """With as many cells as in the section on cells."""
        import faiss

        count, dim = corpus.shape
        cells = max(2, round(1024 * math.sqrt(count / 402_000)))
        flat = faiss.index_factory(dim, f"IVF{cells},Flat", faiss.METRIC_INNER_PRODUCT)
        factory = f"IVF{cells},PQ{dim // 2}x4fs,RFlat"
        fast_scan = faiss.index_factory(dim, factory, faiss.METRIC_INNER_PRODUCT)
        flat.train(corpus)
        centroids = flat.quantizer.reconstruct_n(0, cells)
        faiss.extract_index_ivf(fast_scan).quantizer.add(centroids)
        fast_scan.train(corpus)
        flat.add(corpus)
        fast_scan.add(corpus)
        return cls(fast_scan, flat)

    def dials(self, rows: np.ndarray) -> Sequence[Dial]:
        """Each way to search these rows. The bitmap is made here, outside what is timed."""
        import faiss

        mask = np.zeros(self.flat.ntotal, bool)
        mask[rows] = True
        selector = faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little"))

        def at(shortlist: int, probes: int) -> Search:
            index, params = self.flat, faiss.SearchParametersIVF(sel=selector, nprobe=probes)
            if shortlist:
                index = self.fast_scan
                params = faiss.IndexRefineSearchParameters(
                    k_factor=shortlist / TOP, base_index_params=params
                )
            return lambda queries: index.search(queries, TOP, params=params)[1]

        cells = self.flat.nlist
        names = {20: "PQ, 20 rescored", 40: "PQ, 40 rescored", 0: "flat"}
        return [
            Dial(f"{name}, {{}} of {cells} cells", functools.partial(at, shortlist), cells)
            for shortlist, name in names.items()
        ]


def under_filters(data: Data) -> Iterator[Row]:
    """For each filter a batch and single queries; then what unused fields cost."""
    task = data.sentences()
    index = build_with_ranks(task.corpus)
    peer = FaissIvf.build(task.corpus)
    for share in _SHARES:
        filtered = Filtered.of(task, share)
        yield from batch_rows(index, filtered, peer_settings(peer, filtered))
        yield single_query_row(index, filtered)
    yield unfiltered_row(index, task)


def build_with_ranks(corpus: np.ndarray) -> sh.Index:
    """An index in cells, whose field `rank` is a random order of its rows."""
    return sh.Index.build(
        jax.random.key(0),
        corpus,
        fields={"rank": _ranks(len(corpus))},
        coding="learned",
        cells="auto",
        keep_vectors=True,
    )


def peer_settings(peer: FaissIvf, filtered: Filtered) -> list[Setting]:
    """For each of FAISS's dials that can reach the recall, the fewest probes that do."""

    def recall_at(dial: Dial, probes: int) -> float:
        return filtered.recall(dial.at(probes))

    settings = []
    for dial in peer.dials(filtered.rows):
        own_recall_at = functools.cache(functools.partial(recall_at, dial))
        probes = least_effort(own_recall_at, _RECALL, dial.most_effort)
        if probes is not None:
            settings.append(Setting(dial, probes, own_recall_at(probes)))
    return settings


def batch_rows(index: sh.Index, filtered: Filtered, settings: Sequence[Setting]) -> Iterator[Row]:
    """We are only told the recall, while FAISS's probes are tuned on these very queries."""
    ours = {
        f"rescore={rescore}": _our_search(index, rescore, where=filtered.where)
        for rescore in (engines.RESCORED, True)
    }
    theirs = {
        f"FAISS IVF at {recall:.3f} ({dial.label.format(probes)})": dial.at(probes)
        for dial, probes, recall in settings
    }
    queries = filtered.task.queries
    seconds = take_turns(
        {name: functools.partial(search, queries) for name, search in (ours | theirs).items()}
    )
    for name, search in ours.items():
        times = {"ours": seconds[name]} | {peer: seconds[peer] for peer in theirs}
        row = versus(filtered.task.name, f"a batch, recall={_RECALL}, {name}", times, len(queries))
        yield row._replace(ours=f"{row.ours} at {filtered.recall(search):.3f}")


def single_query_row(index: sh.Index, filtered: Filtered) -> Row:
    """A filter that was used before, beside a list of the same rows' ids."""
    task = Task("", filtered.task.corpus, filtered.task.queries[:_SINGLE_QUERIES])
    ours, listed = _our_search(index, where=filtered.where), _our_search(index, allow=filtered.rows)
    require(ours(task.queries) == listed(task.queries), "where and allow")
    times = take_turns(
        {"ours": engines.one_by_one(ours, task), "allow=": engines.one_by_one(listed, task)}
    )
    return versus(filtered.task.name, "a single query", times, len(task.queries))


def unfiltered_row(index: sh.Index, task: Task) -> Row:
    """Single queries with no filter, beside the same index without its field."""
    bare = index.empty()
    bare.add(task.corpus)
    ours, theirs = (engines.our_search(each, max(1, index.probes)) for each in (index, bare))
    require(ours(task.queries) == theirs(task.queries), "with and without fields")
    times = take_turns(
        {"ours": engines.one_by_one(ours, task), "without fields": engines.one_by_one(theirs, task)}
    )
    return versus(task.title, "a single query with no filter", times, len(task.queries))


def _our_search(index: sh.Index, rescore: int = engines.RESCORED, **options: Any) -> Search:
    options |= {"recall": _RECALL, "rescore": rescore}
    return lambda queries: index.search(queries, TOP, **options).ids


def _ranks(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)

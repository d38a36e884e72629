"""`recall=` holds on data of many kinds.

Each case has 300 queries or more. A query's recall has a deviation of up to 0.15, so the mean has a
standard error of under 0.01, and the tolerance of 0.02 is two of them.
"""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import sh_jax as sh
from sh_jax.search.index import snapshot_of
from sh_jax.search.recall_model import RecallModel
from tests.helpers import gaussian
from tests.search.oracles import embeddings, true_distances

TARGETS = (0.9, 0.95, 0.99)
QUERIES = embeddings(400, seed=1)


def build(x, **options):
    options = {"coding": "learned", "cells": "auto", "keep_vectors": True} | options
    return sh.Index.build(jax.random.key(0), x, **options)


@functools.cache
def ordinary(spill=False):
    return build(embeddings(12_000), bits=96, spill=spill)


def copy_of(index):
    return sh.Index(snapshot_of(index))


def true_recall(ids, distances):
    """By distance, so that of two copies either will do."""
    top = ids.shape[1]
    farthest = np.partition(distances, top - 1, axis=1)[:, top - 1, None]
    return (np.take_along_axis(distances, ids, axis=1) <= farthest + 1e-6).mean()


def assert_holds(index, x, queries, top=10, allow=None, targets=TARGETS, **options):
    distances = true_distances(queries, x, index.metric)
    distances[:, np.setdiff1d(np.arange(len(x)), index.ids if allow is None else allow)] = np.inf
    for target in targets:
        ids = index.search(queries, top, recall=target, rescore=True, allow=allow, **options).ids
        assert true_recall(ids, distances) > target - 0.02
        assert (np.diff(np.sort(ids), axis=1) > 0).all()


def shared(found, wanted):
    return np.mean([np.isin(row, other).mean() for row, other in zip(found, wanted, strict=True)])


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("top", [1, 10, 100, 1000])
def test_any_top(spill, top):
    assert_holds(ordinary(spill), embeddings(12_000), QUERIES[: 100 if top > 100 else None], top)


@pytest.mark.parametrize("spill", [False, True])
def test_it_is_of_a_search_of_every_cell_and_not_far_above(spill):
    index = ordinary(spill)
    everything = index.search(QUERIES, probes=index.cells)
    np.testing.assert_array_equal(index.search(QUERIES, recall=1), everything)
    found = [shared(index.search(QUERIES, recall=r).ids, everything.ids) for r in (0.6, 0.9, None)]
    assert 0.58 < found[0] < found[1]
    assert 0.88 < found[1] < 0.98
    assert found[2] > 0.96


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("kind", ["isotropic", "other axes", "noisy"])
def test_foreign_queries(spill, kind):
    queries = {
        "isotropic": gaussian(400, 48, seed=2),
        "other axes": QUERIES[:, ::-1],
        "noisy": QUERIES + 0.5 * gaussian(400, 48, seed=2),
    }[kind]
    assert_holds(ordinary(spill), embeddings(12_000), queries)


@pytest.mark.parametrize("metric", ["cosine", "l2"])
@pytest.mark.parametrize("count", [8, 100])
def test_means_of_many_rows(metric, count):
    """They lie near the centre, so their neighbours seem close, and yet are in many cells."""
    x = embeddings(12_000)
    queries = x[np.random.default_rng(0).integers(len(x), size=(count, 300))].mean(axis=0)
    assert_holds(build(x, metric=metric, bits=128), x, queries)


@pytest.mark.parametrize(
    ("items", "copies", "noise"), [(900, 13, 0.05), (900, 13, 0), (4, 3000, 0)]
)
def test_rows_with_siblings(items, copies, noise):
    """A row's neighbours are its own siblings, and a fresh query's are not."""
    x = np.repeat(embeddings(items), copies, axis=0)
    x = np.vstack([x + noise * gaussian(*x.shape, seed=3), embeddings(300, seed=4)])
    assert_holds(build(x, bits=96), x, QUERIES)


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("share", [0.005, 0.1])
def test_few_rows_allowed_or_left(spill, share):
    x, index = embeddings(12_000), copy_of(ordinary(spill))
    is_left = np.random.default_rng(0).random(len(x)) < share
    assert_holds(index, x, QUERIES, allow=np.flatnonzero(is_left))
    allowed = index.search(QUERIES, allow=np.flatnonzero(is_left))
    index.remove(np.flatnonzero(~is_left))
    np.testing.assert_array_equal(index.search(QUERIES), allowed)


@pytest.mark.parametrize("cells", [0, "auto"])
@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_the_shortlist_looks_past_copies(noise, cells):
    """The first rows that are rescored are copies of one, so their errors hardly spread."""
    x = np.repeat(gaussian(200, 32), 40, axis=0) + noise * gaussian(8000, 32, seed=1)
    index = build(x, metric="l2", cells=cells)
    assert_holds(index, x, gaussian(800, 32, seed=2), targets=TARGETS[:2])


@pytest.mark.parametrize("coding", ["sign", "learned"])
@pytest.mark.parametrize("top", [1, 10])
def test_codes_that_tell_little(coding, top):
    """The rows with the best estimates are mostly the lucky ones, so the list must be long."""
    x = gaussian(4000, 64)
    index = build(x, bits=16, coding=coding, cells=0)
    assert_holds(index, x, gaussian(300, 64, seed=1), top, targets=TARGETS[:2])
    assert_holds(index, x, x[:300], top, targets=TARGETS[:2])


@pytest.mark.parametrize("spill", [False, True])
def test_one_topic_allowed(spill):
    x = embeddings(12_000)
    assert_holds(ordinary(spill), x, QUERIES, allow=np.argsort(-x @ x[0])[:1500])


@pytest.mark.parametrize(
    ("metric", "coding", "cells"),
    [("l2", "sign", 150), ("ip", "trellis", 150), ("ip", "sign", 0), ("cosine", "sign", 0)],
)
def test_other_metrics_and_codings(metric, coding, cells):
    x = embeddings(6000) * np.exp(0.2 * gaussian(6000, 1, seed=5))
    index = build(x, metric=metric, coding=coding, cells=cells)
    assert_holds(index, x, QUERIES)
    assert_holds(index, x, 0.3 * QUERIES)
    if metric == "cosine":
        assert_holds(index, x, QUERIES, scoring="hamming")


def test_a_recall_of_1_with_rescoring_is_exact():
    ids = ordinary().search(QUERIES[:20], recall=1, rescore=True).ids
    assert true_recall(ids, true_distances(QUERIES[:20], embeddings(12_000), "cosine")) == 1


@pytest.mark.filterwarnings("ignore:.*(cells|basis)")
@pytest.mark.parametrize("keep_vectors", [False, True])
@pytest.mark.parametrize("by_merging", [False, True])
def test_an_index_that_grew_elsewhere(keep_vectors, by_merging):
    index = build(embeddings(3000), cells=100, coding="trellis", keep_vectors=keep_vectors)
    x = embeddings(9000, seed=6)[:, ::-1]
    shard = index.empty() if by_merging else index
    for start in range(0, len(x), 1000):
        shard.add(x[start : start + 1000], ids=3000 + np.arange(start, start + 1000))
    if by_merging:
        index.merge(shard)
    for queries in (QUERIES, QUERIES[:, ::-1]):
        everything = index.search(queries, recall=1).ids
        for target in TARGETS:
            assert shared(index.search(queries, recall=target).ids, everything) > target - 0.02


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("rank", [3, 100])
def test_a_radius_chooses_the_cells(spill, rank):
    distances = true_distances(QUERIES, embeddings(12_000), "cosine")
    radius = np.quantile(distances, rank / 12_000)
    for target in TARGETS:
        hits = ordinary(spill).search_within(QUERIES, distance=radius, rescore=True, recall=target)
        assert all(len(set(each.ids)) == len(each.ids) for each in hits)
        assert sum(len(each.ids) for each in hits) / (distances <= radius).sum() > target - 0.02


def test_duplicates_across_cells():
    x = embeddings(5000)
    x[2500:] = x[:2500] + 0.04 * gaussian(2500, 48, seed=7)
    index = build(x, bits=96, spill=True)
    wanted = index.near_duplicates(0.25, rescore=True, recall=1).ids
    found = index.near_duplicates(0.25, rescore=True, recall=0.95).ids
    assert len(found) > 0.93 * len(wanted) > 2000
    assert len(np.unique(found, axis=0)) == len(found)


def test_the_model_is_saved(tmp_path):
    sh.save(tmp_path / "i", ordinary())
    wanted = ordinary().search(QUERIES, recall=0.7)
    np.testing.assert_array_equal(sh.load(tmp_path / "i").search(QUERIES, recall=0.7), wanted)


def test_a_file_without_a_fit():
    """Such an index keeps its probes, but for a long list or few rows, and fits if it is asked."""
    x, snapshot = embeddings(12_000), snapshot_of(ordinary())
    index = sh.Index(dataclasses.replace(snapshot, recall_model=RecallModel(len(x))))
    assert_holds(index, x, QUERIES)
    np.testing.assert_array_equal(index.search(QUERIES), index.search(QUERIES, probes=index.probes))
    everything = index.search(QUERIES[:50], 1000, recall=1).ids
    assert shared(index.search(QUERIES[:50], 1000).ids, everything) > 0.96
    index.remove(np.arange(60, len(x)))
    np.testing.assert_array_equal(index.search(QUERIES), index.search(QUERIES, recall=1))


@pytest.mark.parametrize("recall", [0, -0.1, 1.01, 95, float("nan"), "0.9", True])
def test_a_bad_recall(recall):
    with pytest.raises(sh.InputError, match="recall must be"):
        ordinary().search(QUERIES, recall=recall)


def test_recall_beside_probes():
    with pytest.raises(sh.InputError, match="either recall or probes"):
        ordinary().search_within(QUERIES, 0.1, recall=0.9, probes=3)

"""A lone query takes one native call. It must find exactly what it finds in a batch."""

import numpy as np
import pytest

import sh_jax as sh
from sh_jax.kernels.index import native
from sh_jax.kernels.index.dense import DenseMap
from sh_jax.kernels.index.rows import BFLOAT16
from sh_jax.search.index import snapshot_of
from tests.helpers import gaussian
from tests.search.oracles import embeddings


@pytest.fixture
def kernels_run(monkeypatch):
    """The names of the native kernels, as they are called."""
    names = []
    run = native.run
    monkeypatch.setattr(
        native, "run", lambda name, problem: [names.append(name), run(name, problem)]
    )
    return names


def assert_same_alone(index, queries, **options):
    together = index.search(queries, **options)
    for number, query in enumerate(queries):
        alone = index.search(query, **options)
        np.testing.assert_array_equal(alone.ids, together.ids[number])
        np.testing.assert_array_equal(alone.distances, together.distances[number])


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
@pytest.mark.parametrize("cells", [0, 20])
@pytest.mark.parametrize("coding", ["sign", "trellis", "learned"])
def test_alone_as_in_a_batch(key, tmp_path, coding, cells, metric):
    np.save(tmp_path / "x.npy", embeddings(2400).astype(np.float16))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    index = sh.Index.build(
        key, x[:2000], 600, coding=coding, cells=cells, metric=metric, keep_vectors=True
    )
    index.remove(np.arange(0, 2000, 3))  # So many that the mapped rows are numbered anew.
    index.add(x[2000:].astype(np.float32))
    index.remove([1, 2001])
    assert len(snapshot_of(index).segments) == 2
    queries = np.vstack([embeddings(6, seed=1), gaussian(4, index.dim), x[[4, 2300]]])
    for dtype in (np.float16, np.float32, np.float64):
        for options in ({}, {"top": 1, "rescore": 25}, {"top": 300, "probes": 1}):
            assert_same_alone(index, queries.astype(dtype), **options)
    for allowed in (np.arange(0, 2400, 2), [4, 5, 2300]):
        assert_same_alone(index, queries, allow=allowed, rescore=12, probes=2)


def test_a_query_in_doubt_is_widened_alike(key, kernels_run):
    index = sh.Index.build(key, gaussian(6000, 256), 512, coding="trellis")
    queries = gaussian(20, 256, seed=1)
    index.search(queries)
    assert kernels_run.count("refine") > 1
    assert_same_alone(index, queries)


@pytest.mark.parametrize("coding", ["sign", "learned"])
def test_an_ordinary_query_takes_one_call(key, coding, kernels_run):
    x = embeddings(1000).astype(np.float32)
    index = sh.Index.build(key, x, coding=coding, cells=10, keep_vectors=True)
    kernels_run.clear()
    assert index.search(x[7], rescore=20).ids[0] == 7
    assert kernels_run == ["search_alone"]


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_lengths_take_the_careful_way(key, scale):
    x = embeddings(300).astype(np.float32)
    x[5] *= scale
    index = sh.Index.build(key, x, keep_vectors=True)
    for query in (x[5], x[5] / scale):
        assert index.search(query, 3, rescore=20).ids[0] == 5
    with pytest.raises(sh.InputError, match="row 0"):
        index.search(np.full(index.dim, np.nan, np.float32))


def test_a_narrow_matrix_gives_a_lone_row_the_same_product():
    rows = gaussian(150, 37).astype(BFLOAT16).astype(np.float32)
    x = gaussian(3, 37, seed=1)
    dense = DenseMap(rows)
    assert dense.struct().narrow_panels
    assert not DenseMap(gaussian(150, 37)).struct().narrow_panels
    np.testing.assert_array_equal(dense.apply(x[:1]), dense.apply(x)[:1])
    np.testing.assert_allclose(dense.apply(x[:1]), x[:1] @ rows.T, atol=1e-4)


@pytest.mark.parametrize(("spread", "is_rounded"), [(1, True), (1e-3, False)])
def test_centres_are_rounded_only_where_cells_are_wide(key, spread, is_rounded):
    x = np.repeat(gaussian(8, 32), 100, axis=0) + spread * gaussian(800, 32, seed=1)
    centres = snapshot_of(sh.Index.build(key, x, cells=40, metric="l2")).codec.cells.centroids
    assert np.array_equal(centres.astype(BFLOAT16).astype(np.float32), centres) == is_rounded

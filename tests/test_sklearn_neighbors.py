import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits, make_blobs
from sklearn.manifold import TSNE, trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import (
    BallTree,
    KDTree,
    KNeighborsClassifier,
    KNeighborsTransformer,
    NearestNeighbors,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_limits

from sh_jax.sklearn import NeighborsTransformer, neighbors
from tests.helpers import gaussian

# scikit-learn only warns of a graph whose rows are not sorted by distance.
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")

X, QUERIES = gaussian(300, 20), gaussian(25, 20, seed=1)
DIGITS, LABELS = load_digits(return_X_y=True)


@pytest.fixture(autouse=True)
def index_few_samples(monkeypatch):
    monkeypatch.setattr(neighbors, "_FEWEST_SAMPLES", 0)


def assert_same_graph(ours, theirs):
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, np.float64)
    np.testing.assert_array_equal(ours.indptr, theirs.indptr)
    np.testing.assert_array_equal(ours.indices, theirs.indices)
    np.testing.assert_allclose(ours.data, theirs.data, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("always_index", [False, True])
def test_the_estimator_checks_pass(monkeypatch, always_index):
    if always_index:  # The checks use few features, which would all be left to a tree.
        monkeypatch.setattr(neighbors, "_MOST_TREE_FEATURES", 0)
    results = check_estimator(NeighborsTransformer(), on_skip=None)
    assert [result["status"] for result in results].count("passed") > 40


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["minkowski", "l2", "sqeuclidean", "cosine"])
def test_the_graph_is_that_of_the_exact_transformer(mode, metric):
    ours = NeighborsTransformer(mode=mode, metric=metric, probes=300)
    theirs = KNeighborsTransformer(mode=mode, metric=metric)
    assert_same_graph(ours.fit_transform(X), theirs.fit_transform(X))
    assert ours.index_ is not None
    assert_same_graph(ours.transform(QUERIES), theirs.transform(QUERIES))
    assert_same_graph(ours.transform(scipy.sparse.coo_array(QUERIES)), theirs.transform(QUERIES))
    assert_same_graph(ours.kneighbors_graph(mode=mode), theirs.kneighbors_graph(mode=mode))


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (X, {"metric": "manhattan"}),
        (X, {"p": 3}),
        (X, {"metric_params": {"w": np.arange(20.0)}}),
        (X, {"algorithm": "brute"}),
        (X[:, :15], {}),
        (scipy.sparse.csr_array(X, dtype=float), {}),
        (np.vstack([X, np.zeros(20)]), {"metric": "cosine"}),
    ],
)
def test_what_an_index_cannot_serve_is_searched_exactly(samples, options):
    ours = NeighborsTransformer().fit(X).set_params(**options)
    theirs = KNeighborsTransformer(**options)
    assert_same_graph(ours.fit_transform(samples), theirs.fit_transform(samples))
    assert ours.index_ is None


def test_many_samples_are_indexed_and_few_only_if_asked(monkeypatch):
    monkeypatch.undo()
    assert NeighborsTransformer().fit(X).index_ is None
    assert NeighborsTransformer(coding="sign").fit(X).index_.coding == "sign"
    samples = gaussian(4096, 16)
    ours = NeighborsTransformer().fit(samples)
    found = ours.kneighbors(samples[:200], return_distance=False)
    true = np.argsort(cdist(samples[:200], samples))[:, :5]
    assert ours.index_.cells > 0
    assert (found[:, :, None] == true[:, None]).any(axis=2).mean() > 0.97


def test_a_query_of_zeros_is_at_a_cosine_distance_of_one():
    ours = NeighborsTransformer(metric="cosine").fit(X)
    distances, rows = ours.kneighbors(np.vstack([np.zeros(20), X[7]]))
    assert distances[0].tolist() == [1] * 5
    assert rows[1, 0] == 7
    assert ours.kneighbors(np.zeros((1, 20)))[0].tolist() == [[1] * 5]


def test_poor_codes_still_give_true_distances_and_an_explicit_diagonal():
    samples = np.vstack([X, np.repeat(X[:1], 20, axis=0)])
    graph = NeighborsTransformer(bits=8, rescore=1).fit_transform(samples)
    rows, distances = graph.indices.reshape(-1, 6), graph.data.reshape(-1, 6)
    np.testing.assert_array_equal(rows[:, 0], np.arange(len(samples)))
    assert all(len(set(row)) == 6 for row in rows)
    assert (np.diff(distances) >= 0).all()
    true = cdist(samples, samples)
    np.testing.assert_allclose(distances, np.take_along_axis(true, rows, 1), atol=1e-5)
    assert distances.sum() > 1.01 * np.sort(true)[:, :6].sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("share", "value"), [(0.1, -9999), (0.5, -9999), (0.002, 1e6)])
def test_a_code_for_missing_values_hides_no_neighbour(metric, share, value):
    samples = gaussian(1000, 20)
    samples[: int(share * 1000), 3] = value
    distances, rows = NeighborsTransformer(metric=metric, cells=20).fit(samples).kneighbors(samples)
    np.testing.assert_array_equal(rows[:, 0], np.arange(1000))
    assert not distances[:, 0].any()
    true = np.argsort(cdist(samples[::15], samples, metric))[:, :5]
    assert (rows[::15, :, None] == true[:, None]).any(axis=2).mean() > 0.97


def test_the_recall_is_the_one_asked_for():
    samples, queries = gaussian(4000, 20), gaussian(400, 20, seed=1)
    true = np.argsort(cdist(queries, samples))[:, :5]
    ours = NeighborsTransformer(cells=100).fit(samples)
    for asked, least, most in ((0.7, 0.66, 0.9), (None, 0.97, 1), (1, 1, 1)):
        found = ours.set_params(recall=asked).kneighbors(queries, return_distance=False)
        assert least <= (found[:, :, None] == true[:, None]).any(axis=2).mean() <= most
    with pytest.raises(ValueError, match="either recall or probes"):
        ours.set_params(probes=3).kneighbors(queries)


def test_too_many_neighbours_are_refused_as_by_the_exact_transformer():
    with pytest.raises(ValueError, match="n_neighbors = 301, n_samples_fit = 300"):
        NeighborsTransformer(n_neighbors=300).fit_transform(X)


def test_copies_give_the_same_graph():
    frame = pd.DataFrame(X).add_prefix("feature ")
    ours = NeighborsTransformer(bits=16, rescore=1).fit(frame)
    for copy in (pickle.loads(pickle.dumps(ours)), clone(ours).fit(frame)):
        assert_same_graph(copy.transform(frame), ours.transform(frame))
    with pytest.raises(ValueError, match="feature names"):
        ours.transform(frame.iloc[:, ::-1])


def test_it_feeds_a_classifier():
    ours = make_pipeline(NeighborsTransformer(), KNeighborsClassifier(metric="precomputed"))
    predicted, exact = (
        model.fit(DIGITS[:1500], LABELS[:1500]).predict(DIGITS[1500:])
        for model in (ours, KNeighborsClassifier())
    )
    assert (predicted == exact).mean() > 0.98


def test_it_feeds_dbscan():
    samples, blobs = make_blobs(600, 32, centers=4, random_state=0)
    clusters, exact = (
        make_pipeline(kind(n_neighbors=15), DBSCAN(9, metric="precomputed")).fit_predict(samples)
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert adjusted_rand_score(exact, clusters) > 0.98  # One missed edge can split off a sample.
    assert adjusted_rand_score(blobs, clusters) > 0.9


def test_it_feeds_tsne():
    tsne = TSNE(perplexity=5, metric="precomputed", init="random", max_iter=300, random_state=0)
    with threadpool_limits(1):  # Its many short parallel loops crawl on a busy machine.
        model = make_pipeline(NeighborsTransformer(n_neighbors=16), tsne)
        picture = model.fit_transform(DIGITS[:200])
    assert trustworthiness(DIGITS[:200], picture) > 0.9


@pytest.mark.parametrize("searcher", [KDTree, BallTree, lambda x: NearestNeighbors().fit(x)])
def test_a_fitted_searcher_is_adopted_as_by_the_exact_transformer(searcher):
    x = gaussian(50, 20)
    found = NeighborsTransformer(bits=256).fit(searcher(x)).kneighbors(x)
    np.testing.assert_array_equal(found, KNeighborsTransformer().fit(searcher(x)).kneighbors(x))

"""Fields in an index. test_model.py follows them through every change."""

import pickle

import numpy as np
import pytest

import sh_jax as sh
from sh_jax import fields
from tests.helpers import two_device_mesh
from tests.search.oracles import embeddings

X = embeddings(600)
YEARS = 2000 + np.arange(600) % 20
RECENT = {"year": {"$gte": 2018}}


@pytest.fixture
def index(key):
    return sh.Index.build(key, X, cells=8, keep_vectors=True, fields={"year": YEARS})


def test_a_filter_is_allow_of_its_rows(index):
    allowed = np.flatnonzero(YEARS >= 2018)
    for way in ({}, {"rescore": 30}):
        wanted = index.search(X[:9], allow=allowed, **way)
        np.testing.assert_array_equal(index.search(X[:9], where=RECENT, **way), wanted)
    (within,) = index.search_within(X[0], np.pi, where=RECENT, probes=8)
    assert sorted(within.ids) == allowed.tolist()
    assert sorted(index.search(X[0], where=RECENT, allow=range(39)).ids) == [18, 19, 38]
    assert index.search(X[:2], where={"year": 1}).ids.shape == (2, 0)
    twin = pickle.loads(pickle.dumps(index)).shard(two_device_mesh())
    np.testing.assert_array_equal(twin.search(X[:9], where=RECENT, rescore=30), wanted)


def test_a_filter_is_evaluated_once_for_each_segment(index, monkeypatch):
    sizes, matches = [], fields.matches

    def counting(filter_, columns):
        sizes.append(len(columns))
        return matches(filter_, columns)

    monkeypatch.setattr(fields, "matches", counting)
    assert index.search(X[19], 1, where=RECENT).ids.tolist() == [19]
    index.remove(19)
    assert 19 not in index.search(X[19], where=dict(RECENT)).ids
    index.add(X[19], fields={"year": [2030]})
    for _ in range(2):
        assert index.search(X[19], 1, where=RECENT).ids.tolist() == [600]
    assert sizes == [600, 1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda i: i.add(X[:2], fields={"year": [1]}), "2"),
        (lambda i: i.add(X[0], fields={"new": [1], "year": ["late"]}), "year"),
        (lambda i: i.upsert(X[0], 0, fields={"year": [True]}), "year"),
        (lambda i: i.add(X[0], 0, fields={"new": [1]}), "in the index already"),
        (lambda i: i.add(X[0] * np.nan, fields={"new": [1]}), "NaN"),
        (lambda i: i.remove(where={}), "would remove every row"),
        (lambda i: i.remove(where={"yaer": 1}), "Did you mean 'year'"),
        (lambda i: i.remove(0, where=RECENT), "either ids or where"),
        (lambda i: i.remove(), "either ids or where"),
        (lambda i: i.fields([0, 600]), "600 is not in the index"),
    ],
)
def test_a_refused_call_changes_nothing(index, change, cause):
    types = index.field_types
    with pytest.raises(sh.InputError, match=cause):
        change(index)
    assert (len(index), index.field_types, index.fields(0)) == (600, types, [{"year": 2000}])


def test_fields_outlast_their_rows(index, tmp_path):
    assert index.remove(where={"year": {"$gt": 0}}).tolist() == list(range(600))
    sh.save(tmp_path / "i", index)
    for each in (index.empty(), sh.load(tmp_path / "i")):
        assert each.search(X[0], where=RECENT).ids.size == each.remove(where=RECENT).size == 0
        assert each.fields(each.add(X[0])) == [{"year": None}]


def test_a_type_outlasts_the_value_that_set_it(key, tmp_path):
    index = sh.Index.build(key, X[:2], fields={"a": [2**60, 1]})
    index.remove(0)
    sh.save(tmp_path / "i", index)
    assert sh.load(tmp_path / "i").search(X[0], where={"a": 1}).ids.tolist() == [1]


def test_an_index_without_fields(key):
    index = sh.Index.build(key, X)
    assert (index.fields([3, 4]), index.field_types) == ([{}, {}], {})
    with pytest.raises(sh.InputError, match="the index has no fields"):
        index.search(X[0], where=RECENT)

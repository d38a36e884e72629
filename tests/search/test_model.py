"""Any sequence of changes leaves an index that agrees with a dictionary of vectors."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import sh_jax as sh
from tests.helpers import gaussian

DIM, BITS = 12, 44
KINDS = st.sampled_from(
    [{}, {}, {"cells": 3}, {"coding": "trellis"}, {"coding": "learned", "cells": 4}]
)
pytestmark = pytest.mark.filterwarnings("ignore:This index codes its vectors around a poor centre")


class IndexAndModel(RuleBasedStateMachine):
    @initialize(text=st.booleans(), metric=st.sampled_from(["cosine", "l2"]), kind=KINDS)
    def build(self, text, metric, kind):
        self.folder, self.name, self.metric = (
            tempfile.TemporaryDirectory(),
            str if text else int,
            metric,
        )
        x, key = 1 + gaussian(30, DIM), jax.random.key(0)
        self.model = {self.name(i): row for i, row in enumerate(x)}
        self.index = sh.Index.build(
            key, x, BITS, ids=list(self.model), metric=metric, keep_vectors=True, **kind
        )
        self.is_plain = not kind
        self.mean = self.scaled(x).mean(axis=0)
        self.matrix = np.asarray(sh.make_hasher(key, DIM, BITS).dense(), np.float64)

    def scaled(self, x):
        x = np.asarray(x, np.float64).reshape(-1, DIM)
        return x / np.linalg.norm(x, axis=1, keepdims=True) if self.metric == "cosine" else x

    @rule(first=st.integers(-20, 40), count=st.sampled_from([0, 1, 3, 700]), seed=st.integers(1, 9))
    def add(self, first, count, seed):
        ids = [self.name(i) for i in range(first, first + count) if self.name(i) not in self.model]
        x = gaussian(len(ids), DIM, seed=seed)
        assert self.index.add(x, ids).tolist() == ids
        self.model.update(zip(ids, x, strict=True))

    @rule(first=st.integers(-20, 40), count=st.sampled_from([0, 1, 30]), seed=st.integers(1, 9))
    def upsert(self, first, count, seed):
        ids, x = (
            [self.name(i) for i in range(first, first + count)],
            gaussian(count, DIM, seed=seed),
        )
        self.index.upsert(x, ids)
        for id_, row in zip(ids, x, strict=True):
            self.model.pop(id_, None)
            self.model[id_] = row

    @rule(first=st.integers(-60, 40), seed=st.integers(1, 9))
    def merge(self, first, seed):
        ids, x = [self.name(i) for i in range(first, first + 9)], gaussian(9, DIM, seed=seed)
        shard = self.index.empty()
        shard.add(x, ids)
        shard.remove(ids.pop())
        if set(ids) & set(self.model):
            with pytest.raises(sh.InputError, match="in the index already"):
                self.index.merge(shard)
        else:
            self.index.merge(shard)
            self.model.update(zip(ids, x, strict=False))

    @rule(number=st.integers(-20, 60))
    def look_up(self, number):
        id_ = self.name(number)
        assert (id_ in self.index) == (id_ in self.model)
        if id_ in self.model:
            np.testing.assert_array_equal(self.index.reconstruct(id_), [self.model[id_]])

    @rule()
    def duplicate_groups(self):
        copies = {}
        for id_, row in self.model.items():
            copies.setdefault(row.tobytes(), []).append(id_)
        groups = self.index.duplicate_groups(distance=0, rescore=True)
        assert [ids.tolist() for ids in groups] == [ids for ids in copies.values() if len(ids) > 1]

    @rule(start=st.integers(0, 5), step=st.sampled_from([1, 2, 9]))
    def remove(self, start, step):
        self.index.remove(ids := list(self.model)[start::step])
        for id_ in ids:
            del self.model[id_]

    @rule(mmap=st.booleans())
    def save_and_load(self, mmap):
        sh.save(path := Path(self.folder.name, "index.shj"), self.index)
        self.index = sh.load(path, mmap=mmap)

    @rule(seed=st.integers(10, 99), every=st.sampled_from([1, 3]))
    def search(self, seed, every):
        query, ids = gaussian(DIM, seed=seed), list(self.model)[::every]
        options = {"top": 4, "allow": None if every == 1 else ids}
        q, v = (
            self.scaled(query)[0] - self.mean,
            self.scaled([self.model[i] for i in ids]) - self.mean,
        )
        pq, pv = self.matrix @ q, v @ self.matrix.T

        def best(scores):
            return [ids[i] for i in np.argsort(scores, kind="stable")[:4]]

        found = self.index.search(query, rescore=4096, probes=9, **options)
        assert found.ids.tolist() == best(np.square(v - q).sum(axis=1))
        if not self.is_plain:
            return
        found = self.index.search(query, scoring="hamming", **options)
        assert found.ids.tolist() == best(((pv >= 0) != (pq >= 0)).sum(axis=1))
        scales = np.square(v).sum(axis=1) / np.abs(pv).sum(axis=1)
        squared = np.maximum(q @ q + np.square(v).sum(axis=1) - 2 * scales * (np.sign(pv) @ pq), 0)
        distances, found_ids = self.index.search(query, **options)
        ours = 2 * distances if self.metric == "cosine" else distances**2
        # Rounding the query to steps of an eighth of its deviation moves a score by about 1 %.
        slack = 0.06 * np.linalg.norm(q) * np.linalg.norm(v, axis=1).max(initial=0)
        np.testing.assert_allclose(ours, squared[[ids.index(i) for i in found_ids]], atol=slack)
        np.testing.assert_allclose(ours, np.sort(squared)[:4], atol=slack)

    @invariant()
    def same_ids(self):
        assert len(self.index) == len(self.model)
        assert self.index.ids.tolist() == list(self.model)

    @invariant()
    def each_id_has_its_code(self):
        vectors = np.reshape(list(self.model.values()), (-1, DIM))
        np.testing.assert_array_equal(self.index.codes, self.index.encode(vectors))

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()


TestIndex = IndexAndModel.TestCase
TestIndex.settings = settings(max_examples=50, stateful_step_count=20)

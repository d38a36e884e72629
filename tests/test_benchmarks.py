"""The parts of the benchmark that decide what it reports. No peer is built and nothing is timed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import cells, engines, page, sections, sentences
from benchmarks.harness import Point, Row
from benchmarks.tasks import Data, Task
from tests.helpers import gaussian


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(sentences, "folder", lambda: tmp_path)
    return tmp_path


def test_phrases_are_cut_at_punctuation_and_ordered_by_their_text_alone():
    text = 'too short; a {kind} of\n   fragrant wood; "she learned it from him" --Shak. x = 1 + 2'
    phrases = list(sentences.cut_phrases(text))
    assert phrases == ["a kind of fragrant wood", "she learned it from him"]
    assert sentences.shuffled("abcdefA") == sentences.shuffled("fedcba") != list("abcdef")


def test_missing_dictionaries_are_named_with_their_packages(cache, monkeypatch):
    monkeypatch.setattr(sentences, "_GCIDE", cache / "absent")
    with pytest.raises(sentences.MissingTextError, match="install wordnet-base dict-gcide"):
        sentences.embeddings("sentences")


def test_embedding_goes_on_where_it_stopped(cache, monkeypatch):
    monkeypatch.setattr(sentences, "_PART_ROWS", 4)
    texts, path, embedded = [str(number) for number in range(10)], cache / "set.npy", []

    def embed(part, stops_at=None):
        if stops_at in part:
            raise KeyboardInterrupt
        embedded.extend(part)
        return np.array(part, float)[:, None]

    with pytest.raises(KeyboardInterrupt):
        sentences.embed_to_file(texts, lambda part: embed(part, stops_at="9"), path)
    assert not path.exists()
    sentences.embed_to_file(texts, embed, path)
    assert embedded == texts
    assert np.load(path).ravel().tolist() == list(range(10))
    assert list(cache.iterdir()) == [path]


def test_the_kept_truth_is_never_that_of_other_queries(cache):
    corpus = gaussian(50, 8)
    for queries in (corpus[:5], corpus[5:10], corpus[:5]):
        order = np.argsort(-queries @ corpus.T / np.linalg.norm(corpus, axis=1))
        task = Task("test", corpus, queries)
        assert task.recall(order[:, :10]) == 1
        assert task.recall(order[:, 3:13]) == pytest.approx(0.7)


@given(needed=st.integers(1, 300), most=st.integers(1, 300))
def test_the_least_effort_is_found(needed, most):
    found = cells.least_effort(lambda effort: effort / needed, 1, most)
    assert found == (needed if needed <= most else None)


def test_a_missing_peer_is_a_result():
    assert engines.attempt(lambda: __import__("absent_peer")) == ("absent_peer is not installed",)


def test_a_row_shows_where_the_peer_is_ahead():
    row = Row("group", "work", "1 s", "peer: failed: a|<b>", ratio=0.5)
    assert page.cells(row)[3:] == ["peer: failed: a\\|&lt;b&gt;", "**0.5**"]
    assert page.cells(row._replace(ratio=2))[4] == "2"
    assert page.cells(row._replace(ratio=None))[4] == ""


def test_a_suite_that_fails_is_reported_and_the_next_one_runs(tmp_path):
    section = sections.Section("Title", ("absent.first", "codings.against_opq"))
    result = sections.run(section, Data(tmp_path / "none.npy"), "a machine")
    assert not result.is_complete
    assert [row.group for row in result.rows] == list(section.suites)
    assert "none.npy" in result.rows[1].ours


def test_kept_results_make_the_page_and_its_figures(tmp_path):
    result = sections.Result("a machine", "2025-01-01", 3.0)
    result.rows.append(Row("set", "build", "1 s", "peer: 2 s", 2.0))
    result.points += [Point("speed", "a batch", "sh_jax", 0.9, 10.0 * n) for n in (1, 2)]
    result.save(tmp_path / "cells.json")
    results = {"cells": sections.Result.load(tmp_path / "cells.json")}
    assert results["cells"] == result
    assert "peer: 2 s" in page.markdown(results)
    page.save_figures(results, tmp_path / "speed.png")
    assert [path.name for path in tmp_path.glob("*.png")] == ["speed_recall.png"]

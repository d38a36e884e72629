import datetime
import threading
import warnings

import jax
import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import sh_jax as sh
from sh_jax.langchain import ShJaxVectorStore
from sh_jax.langchain import store as store_module
from sh_jax.search.index import Index


@pytest.mark.asyncio
@pytest.mark.filterwarnings("ignore:.*is not an async function")
class TestLangChainsOwnSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return ShJaxVectorStore(self.get_embeddings())


class Lookup(Embeddings):
    """The text "7" is row 7 of these vectors."""

    def __init__(self, vectors):
        self.vectors = np.asarray(vectors, float)

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]

    def embed_query(self, text):
        return self.vectors[int(text)].tolist()


def texts_of(documents):
    return [document.page_content for document in documents]


@pytest.fixture
def model():
    return DeterministicFakeEmbedding(size=6)


@pytest.fixture
def store(model):
    metadatas = [{"year": 2020, "tags": ["x"]}, {"year": 2021, "lang": "de"}, {}]
    return ShJaxVectorStore.from_texts(["a", "b", "c"], model, metadatas, ids=["1", "2", "3"])


def test_a_store_that_grows_from_one_document_finds_the_true_neighbours(monkeypatch):
    """Topic follows topic, and all lie in a narrow cone, as many models' embeddings do."""
    random = np.random.default_rng(0)
    topics = np.repeat(3 + random.normal(size=(6, 64)), 510, axis=0)
    vectors = topics + 0.3 * random.normal(size=topics.shape)
    vectors[0] *= -1
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    is_query = np.arange(len(vectors)) % 51 == 50
    rows = np.flatnonzero(~is_query)

    fitted_rows, build = [], Index.build

    def counting_build(key, vectors, *arguments, **options):
        fitted_rows.append(len(vectors))
        return build(key, vectors, *arguments, **options)

    monkeypatch.setattr(Index, "build", counting_build)
    store = ShJaxVectorStore(Lookup(vectors))
    with warnings.catch_warnings(action="error"):
        for batch in np.split(rows, [1, 2, 3, *range(50, len(rows), 50)]):
            store.add_texts(map(str, batch))
    assert len(rows) / 2 < fitted_rows[-1] < sum(fitted_rows) < 2 * len(rows)

    hits = []
    for query in np.flatnonzero(is_query):
        true_rows = rows[np.argsort(-vectors[rows] @ vectors[query])[:10]]
        found = texts_of(store.similarity_search(str(query), 10))
        hits += [str(row) in found for row in true_rows]
    assert np.mean(hits) > 0.99


def test_a_large_store_has_cells(monkeypatch, tmp_path):
    monkeypatch.setattr(store_module, "_LEAST_ROWS_FOR_CELLS", 5000)
    model = Lookup(np.random.default_rng(0).normal(size=(5000, 6)))
    store = ShJaxVectorStore.from_texts([str(row) for row in range(5000)], model)
    store.save(tmp_path / "store")
    assert sh.load(tmp_path / "store").cells > 0
    assert texts_of(store.similarity_search("77", 1, probes=3)) == ["77"]


def test_metadata_comes_back_as_it_was_given(model, tmp_path):
    metadatas = [
        {"page": 1, "none": None, "nested": {"a": [1, {"b": None}]}, "boxes": [1.5, 2], "": 0},
        {"page": 1.5, "seen": datetime.datetime(2020, 1, 2, 3), "$and": 1, "__text__": "other"},
        {"nested": "flat", "tags": [], "flag": np.True_, "rank": np.int64(3)},
        {},
    ]
    store = ShJaxVectorStore(model)
    ids = [store.add_texts([f"é\0{n}"], [metadata])[0] for n, metadata in enumerate(metadatas)]
    store.save(tmp_path / "store")
    for own in (store, ShJaxVectorStore.load(tmp_path / "store", model, mmap=True)):
        documents = own.get_by_ids(ids)
        assert [document.metadata for document in documents] == metadatas
        assert type(documents[0].metadata["page"]) is int
        assert texts_of(documents) == [f"é\0{n}" for n in range(4)]


def test_filters(store):
    def found(where):
        return sorted(texts_of(store.similarity_search("a", filter=where)))

    assert found({"year": {"$gte": 2021}}) == ["b"]
    assert found({"lang": {"$ne": "de"}}) == ["a", "c"]
    assert found({"tags": {"$contains": "x"}}) == ["a"]
    assert found({"year": 1999}) == []
    assert found({}) == ["a", "b", "c"]
    assert texts_of(store.max_marginal_relevance_search("a", filter={"lang": "de"})) == ["b"]
    assert store.max_marginal_relevance_search("a", filter={"lang": "fr"}) == []
    retriever = store.as_retriever(search_kwargs={"k": 1, "filter": {"year": 2021}})
    assert texts_of(retriever.invoke("a")) == ["b"]
    with pytest.raises(sh.InputError, match="Did you mean 'year'"):
        found({"yaer": 1})
    store.delete(filter={"year": {"$lt": 2021}})
    assert found(None) == ["b", "c"]


@pytest.mark.parametrize(
    ("metric", "distances"),
    [("cosine", [0, 0.4, 2]), ("l2", [0, 0.8**0.5, 2]), ("ip", [-1, -0.6, 1])],
)
def test_scores_are_true_distances_and_relevance_is_the_cosine(metric, distances):
    model = Lookup(np.pad([[1, 0], [0.6, 0.8], [-1, 0]], [(0, 0), (0, 4)]))
    store = ShJaxVectorStore.from_texts(["2", "1", "0"], model, metric=metric)
    documents, scores = zip(*store.similarity_search_with_score("0"), strict=True)
    assert texts_of(documents) == ["0", "1", "2"]
    assert scores == pytest.approx(distances, abs=1e-5)
    relevances = [score for _, score in store.similarity_search_with_relevance_scores("0")]
    assert relevances == pytest.approx([1, 0.6, 0], abs=1e-5)


def test_mmr_passes_over_a_near_copy():
    model = Lookup(np.pad([[1, 0.1], [1, 0.11], [1, -0.5], [1, 0]], [(0, 0), (0, 4)]))
    store = ShJaxVectorStore.from_texts(["0", "1", "2"], model)
    assert texts_of(store.similarity_search("3", 2)) == ["0", "1"]
    assert texts_of(store.max_marginal_relevance_search("3", 2)) == ["0", "2"]


def test_an_empty_store_is_searched_saved_and_loaded(model, tmp_path):
    store = ShJaxVectorStore.from_texts([], model, metric="l2")
    store.save(tmp_path / "store")
    store = ShJaxVectorStore.load(tmp_path / "store", model)
    assert store.max_marginal_relevance_search("a", filter={"year": 1}) == []
    store.add_texts(["a"])
    distance = np.linalg.norm(np.subtract(*model.embed_documents(["a", "b"])))
    assert store.similarity_search_with_score("b")[0][1] == pytest.approx(distance)


def test_the_last_text_with_an_id_wins(store):
    assert store.add_texts(["x", "y"], ids=["1", "1"]) == ["1", "1"]
    assert store.get_by_ids(["1", "9", "1"]) == [Document("y", id="1")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda store: store.add_texts(["x"], [{"year": "MM"}], ids=["1"]), "'year' has integer"),
        (lambda store: store.add_texts(["x"], [{"a": {1}}], ids=["1"]), "it holds a set"),
        (lambda store: store.add_texts(["x", "y"], [{}]), "1 metadatas for 2 texts"),
        (lambda store: store.add_texts(["x"], ids=["1", "2"]), "2 ids for 1 texts"),
        (lambda store: store.add_texts("xy"), "texts must be a list"),
        (lambda store: store.add_texts([None]), "must be a str"),
        (lambda store: store.delete("12"), "ids must be a list"),
        (lambda store: store.delete(), "either ids or a filter"),
        (lambda store: store.delete(filter={}), "either ids or a filter"),
        (lambda store: store.similarity_search_by_vector([1.0]), "6"),
    ],
)
def test_a_refused_call_changes_nothing(store, call, message):
    before = store.similarity_search("a", 9)
    with pytest.raises(sh.InputError, match=message):
        call(store)
    assert store.similarity_search("a", 9) == before


def test_a_plain_index_is_no_store(model, tmp_path):
    sh.save(tmp_path / "index", sh.Index.build(jax.random.key(0), np.eye(6)))
    with pytest.raises(sh.InputError, match="not saved by a ShJaxVectorStore"):
        ShJaxVectorStore.load(tmp_path / "index", model)


def test_threads_lose_no_document_and_see_whole_ones(store):
    seen = []

    def work(name):
        for number in range(15):
            store.add_texts([f"{name}{number}", "brief"], ids=[f"{name}{number}", "brief"])
            seen.append(store.similarity_search("brief", 2))
            store.delete(["brief"])

    threads = [threading.Thread(target=work, args=(name,)) for name in "xyz"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [len(documents) for documents in seen] == [2] * 45
    assert len(store.similarity_search("a", 100)) == 3 + 45

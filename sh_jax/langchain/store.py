"""LangChain's `VectorStore`, on an index that is fitted again as the store grows."""

import copy
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from sh_jax import checks, files, storage
from sh_jax.errors import InputError, InputTypeError, unknown
from sh_jax.langchain.documents import to_document, to_fields
from sh_jax.search.index import Index, without_drift_warning

Where = Mapping[str, Any] | None

_BITS_PER_DIMENSION = 4  # Fewer cannot tell the documents of one narrow topic apart.
_LEAST_ROWS_FOR_CELLS = 100_000  # Fewer are scanned in less time than it takes to embed a query.
_LEAST_SHORTLIST = 100
# In the index's metadata: how many documents may be added before it is fitted again.
_UNTIL_REFIT = "langchain_until_refit"

# Each is the cosine, if the embeddings have length 1.
_SIMILARITIES: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "l2": lambda distance: 1 - distance**2 / 2,
    "ip": lambda distance: -distance,
}


class ShJaxVectorStore(VectorStore):
    """Documents, their metadata and their embeddings, in an index in this process.

    Every search takes `filter=`, a `where` on the metadata, and the options of `Index.search`.
    Any threads may call any methods at once, and a call that raises changes nothing. The async
    methods run in LangChain's thread pool.

    A document replaces an earlier one with its id, and gets a UUID if it has none. `delete` needs
    ids or a filter, so it never clears the store by default.

    Metadata is anything that JSON can hold, and timestamps. An entry that has the type of a field
    can be filtered, and must keep that type across documents. Others, such as dicts, are only
    stored. For embeddings of length 1, relevance is their cosine, clipped to [0, 1].

    Args:
        embedding: the model that embeds documents and queries.
        metric: "cosine", "l2", or "ip" for the inner product.
    """

    def __init__(self, embedding: Embeddings, *, metric: str = "cosine") -> None:
        if metric not in _SIMILARITIES:
            raise unknown("metric", metric, _SIMILARITIES)
        self._embedding = embedding
        self._metric = metric
        # A change replaces the index and never alters it, so a reader sees one state throughout.
        self._index: Index | None = None
        self._lock = threading.Lock()

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """A store of these texts. `kwargs` are the constructor's."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    def load(cls, path: files.PathLike, embedding: Embeddings, *, mmap: bool = False) -> Self:
        """Opens what `save` wrote, as `sh.load` does. Give it the model that it was saved with."""
        index = storage.load(path, mmap)
        if not isinstance(index, Index) or not isinstance(index.metadata.get(_UNTIL_REFIT), int):
            raise InputError(f"{path} was not saved by a ShJaxVectorStore; open it with sh.load.")
        store = cls(embedding, metric=index.metric)
        store._index = index
        return store

    def save(self, path: files.PathLike) -> None:
        """Writes the store, without its model, to one file that holds no pickle."""
        index = self._index
        if index is None:  # The dimension is not known yet. The first documents will set it.
            index = self._fitted(np.ones((1, 1), np.float32), [""], [{}]).empty()
        storage.save(path, index)

    @property
    def embeddings(self) -> Embeddings:
        """The model that embeds documents and queries."""
        return self._embedding

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Adds texts and returns their ids. A text replaces an earlier one with the same id."""
        texts = _as_list("texts", texts)
        metadatas = metadatas or [{}] * len(texts)
        ids = [None] * len(texts) if ids is None else _as_list("ids", ids)
        for name, values in (("metadatas", metadatas), ("ids", ids)):
            if len(values) != len(texts):
                raise InputError(f"There are {len(values):,} {name} for {len(texts):,} texts.")
        new_ids = [str(uuid.uuid4() if id_ is None else id_) for id_ in ids]
        last_places = {id_: place for place, id_ in enumerate(new_ids)}
        fields = [to_fields(texts[place], metadatas[place] or {}) for place in last_places.values()]
        if texts:
            vectors = self._embedding.embed_documents([texts[at] for at in last_places.values()])
            self._upsert(np.asarray(vectors, np.float32), list(last_places), fields)
        return new_ids

    def delete(self, ids: list[str] | None = None, *, filter: Where = None, **kwargs: Any) -> bool:
        """Removes the documents with these ids, or else those that pass a filter."""
        if (ids is None) == (not filter):
            raise InputError("delete takes either ids or a filter.")
        with self._lock:
            if self._index:
                index = copy.copy(self._index)
                if ids is None:
                    index.remove(where=filter)
                else:
                    index.remove(_present(index, ids))
                self._index = index
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids. An id that is not in the store is passed over."""
        index = self._index
        return _documents(index, _present(index, ids)) if index else []

    def similarity_search(
        self, query: str, k: int = 4, filter: Where = None, **kwargs: Any
    ) -> list[Document]:
        """The `k` documents nearest to a text, the nearest first."""
        vector = self._embedding.embed_query(query)
        return self.similarity_search_by_vector(vector, k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: Where = None, **kwargs: Any
    ) -> list[Document]:
        """The `k` documents nearest to a vector, the nearest first."""
        return [document for document, _ in _search(self._index, embedding, k, filter, kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Where = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """The nearest documents with their true distances, so a lower score is better."""
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, filter, **kwargs)

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, filter: Where = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """As `similarity_search_with_score`, for a vector."""
        return _search(self._index, embedding, k, filter, kwargs)

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Where = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Of the `fetch_k` nearest documents, `k` that are near the query and unlike each other."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, filter, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Where = None,
        **kwargs: Any,
    ) -> list[Document]:
        """As `max_marginal_relevance_search`, for a vector."""
        index = self._index
        found = _search(index, embedding, max(k, fetch_k), filter, kwargs)
        if index is None or not found:
            return []
        vectors = index.reconstruct([document.id for document, _ in found]).tolist()
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [found[place][0] for place in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        similarity = _SIMILARITIES[self._metric]
        return lambda distance: min(max(similarity(distance), 0.0), 1.0)

    def _upsert(self, vectors: np.ndarray, ids: list[str], fields: list[dict[str, Any]]) -> None:
        """Fits anew each time the store doubles, which costs a constant time for each document."""
        with self._lock:
            if not self._index:
                self._index = self._fitted(vectors, ids, fields)
                return
            index = copy.copy(self._index)
            index.upsert(vectors, ids, fields=fields)
            index.metadata[_UNTIL_REFIT] -= len(ids)
            if index.metadata[_UNTIL_REFIT] <= 0:
                all_ids = index.ids
                index = self._fitted(index.reconstruct(all_ids), all_ids, index.fields(all_ids))
            self._index = index

    def _fitted(self, vectors: np.ndarray, ids: object, fields: list[dict[str, Any]]) -> Index:
        """Trellis codes learn no basis, so they suit documents on topics that the fit never saw."""
        import jax  # A store that is loaded and searched does without it.

        index = Index.build(
            jax.random.key(0),
            vectors,
            _BITS_PER_DIMENSION * vectors.shape[-1],
            ids=ids,
            fields=fields,
            metric=self._metric,
            coding="trellis",
            cells="auto" if len(vectors) >= _LEAST_ROWS_FOR_CELLS else 0,
            keep_vectors=True,
        )
        index.metadata[_UNTIL_REFIT] = len(index)
        return without_drift_warning(index)


def _search(
    index: Index | None, vector: list[float], k: int, where: Where, options: dict[str, Any]
) -> list[tuple[Document, float]]:
    k = checks.as_int("k", k, 0)
    if not index or not k:
        return []
    options = {"rescore": max(_LEAST_SHORTLIST, 4 * k), **options}
    distances, ids = index.search(np.asarray(vector, np.float32), k, where=where or None, **options)
    return list(zip(_documents(index, ids.tolist()), distances.tolist(), strict=True))


def _documents(index: Index, ids: list[str]) -> list[Document]:
    return list(map(to_document, ids, index.fields(ids)))


def _present(index: Index, ids: Iterable[object]) -> list[str]:
    return [id_ for id_ in dict.fromkeys(map(str, _as_list("ids", ids))) if id_ in index]


def _as_list(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str):  # It would be taken a character at a time.
        raise InputTypeError(f"{name} must be a list, got one str; put it in brackets.")
    return list(values)

"""From one snapshot to the next. Coding is the long part, and is done before any lock is taken."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sh_jax.errors import InputError
from sh_jax.search.codec import Codec
from sh_jax.search.drift import watch_centre
from sh_jax.search.ids import Ids, ids_from
from sh_jax.search.kept import KeptVectors, is_mapped, kept_type
from sh_jax.search.preprocessor import Progress
from sh_jax.search.segment import Batch, Segment, code_vectors
from sh_jax.search.snapshot import Snapshot


class Addition(NamedTuple):
    """Vectors that are ready to go into any snapshot of their index."""

    batch: Batch
    kept: KeptVectors | None


def first_snapshot(
    codec: Codec,
    vectors: np.ndarray,
    ids: np.ndarray | None,
    centred: bool,
    keep_vectors: bool,
    progress: Progress | None,
) -> Snapshot:
    """The snapshot that holds the vectors which the codec was fitted to."""
    batch = code_vectors(codec, vectors, progress)
    kept = _keep(vectors, may_refer=True) if keep_vectors else None
    empty = Snapshot(
        codec,
        kept_dtype=kept_type(vectors.dtype) if keep_vectors else None,
        moments=batch.moments if centred and codec.cells is None else None,
    )
    ids = ids_from(0, len(vectors)) if ids is None else ids
    return empty.with_segment(Segment(batch.coded, batch.order, Ids(ids), kept))


def code_addition(snapshot: Snapshot, vectors: np.ndarray, may_refer: bool = False) -> Addition:
    """Codes (count, dim) vectors, and keeps them if the index does so."""
    batch = code_vectors(snapshot.codec, vectors)
    return Addition(batch, None if snapshot.kept_dtype is None else _keep(vectors, may_refer))


def new_ids(snapshot: Snapshot, count: int, given: np.ndarray | None) -> np.ndarray:
    """The ids for `count` new vectors: those given, if none is taken, or else fresh ones."""
    if given is None:
        return snapshot.fresh_ids(count)
    snapshot.check_absent(given)
    return given


def add(snapshot: Snapshot, addition: Addition, ids: np.ndarray) -> Snapshot:
    """With the vectors at the end, under ids that are not taken."""
    batch = addition.batch
    grown = snapshot.with_segment(Segment(batch.coded, batch.order, Ids(ids), addition.kept))
    return dataclasses.replace(grown, moments=watch_centre(snapshot.moments, batch.moments))


def merge(snapshot: Snapshot, other: Snapshot) -> Snapshot:
    """With the rows of `other` at the end. Segments never change, so the two can share them."""
    difference = snapshot.codec.difference(other.codec)
    if difference:
        raise InputError(
            f"The indexes differ in their {difference}, so they cannot be merged. Build one index, "
            "and start every shard from its empty()."
        )
    keeps_vectors = snapshot.kept_dtype is not None
    if keeps_vectors and other.kept_dtype is None and other.size:
        raise InputError("This index keeps its vectors, but the other one has none to give.")
    advice = " Give each shard ids of its own: row numbers start at 0 in all of them."
    snapshot.check_absent(other.ids_of(other.live_rows()), advice)
    for segment in other.segments:
        snapshot = snapshot.with_segment(
            segment if keeps_vectors else dataclasses.replace(segment, kept=None)
        )
    return dataclasses.replace(snapshot, next_id=max(snapshot.next_id, other.next_id))


def _keep(vectors: np.ndarray, may_refer: bool) -> KeptVectors:
    """A copy, unless they lie in a file that may be referred to."""
    return (
        KeptVectors(vectors) if may_refer and is_mapped(vectors) else KeptVectors.copy_of(vectors)
    )

"""The commands that make or change a saved index: index, add, remove and merge."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sh_jax import checks, storage
from sh_jax.cli import saved, streams
from sh_jax.data import ids as id_texts
from sh_jax.data import readers
from sh_jax.data.source import Chunk, Source, is_reordered
from sh_jax.errors import InputError, listed, shortened
from sh_jax.search.index import Index, add_by_reference

BUILDING_FLAGS = ("bits", "coding", "cells", "metric", "no_center", "matrix", "pipeline", "seed")


def index(arguments: Namespace) -> None:
    """Builds and saves an index."""
    streams.check_outputs([arguments.output], [arguments.vectors, arguments.ids, arguments.like])
    model = _model(arguments) if arguments.like else None
    file = streams.open_vectors(arguments.vectors, arguments)
    table = _read_with_distinct_ids(file, arguments)
    if model is None:
        ids = streams.typed_ids(table.ids) if table.ids else None
        built = build(file, table.vectors, ids, arguments, arguments.bits, arguments.keep_vectors)
    else:
        built = _build_like(model, file, table)
    storage.save(arguments.output, built)
    print(f"Saved {built} as {arguments.output}", file=sys.stderr)


def add(arguments: Namespace) -> None:
    """Adds vectors to a saved index."""
    arguments.index.stat()  # Before the long part.
    file = streams.open_vectors(arguments.vectors, arguments)
    table = _read_with_distinct_ids(file, arguments)
    if arguments.upsert and table.ids is None:
        raise InputError(
            f"--upsert needs ids, and {file.path} has none; give --ids or --id_column."
        )
    with saved.replacing(arguments.index) as replacement:
        changed = saved.load_index(arguments.index)
        _check_fit(changed, file, table)
        ids = _ids_for(changed, table.ids) if table.ids else None
        count_before = len(changed)
        with streams.naming(vectors=file.path):
            if arguments.upsert:
                new_ids = changed.upsert(table.vectors, ids)
            else:
                _refuse_taken(changed, ids or [], arguments.index)
                new_ids = add_by_reference(changed, table.vectors, ids)
        replacement.save(changed)
    added = len(changed) - count_before
    numbered = "" if ids else f" with {_numbers(new_ids)}"
    replaced = f" and replaced {len(new_ids) - added:,}" if arguments.upsert else ""
    _report(f"Added {added:,}{numbered}{replaced}", arguments.index, changed)


def remove(arguments: Namespace) -> None:
    """Removes vectors from a saved index."""
    with saved.replacing(arguments.index) as replacement:
        changed = saved.load_index(arguments.index)
        known = set(changed.ids.tolist())
        written = readers.read_ids(arguments.ids, known)
        texts = (text if text in known else streams.unescaped(text) for text in written)
        ids = _ids_for(changed, list(dict.fromkeys(texts)))
        absent = [id_ for id_ in ids if id_ not in known]
        if absent:
            raise InputError(
                f"{arguments.index} lacks {len(absent):,} of the ids in {arguments.ids} "
                f"({listed(absent, 5)}), so nothing was removed."
            )
        changed.remove(ids)
        replacement.save(changed)
    _report(f"Removed {len(ids):,}", arguments.index, changed)


def merge(arguments: Namespace) -> None:
    """Joins indexes that code their vectors alike."""
    output = arguments.output
    streams.check_outputs([output], [])
    if output.resolve() in [path.resolve() for path in arguments.indexes]:
        with saved.replacing(output) as replacement:
            merged = _merged(arguments.indexes)
            replacement.save(merged)
    else:
        merged = _merged(arguments.indexes)
        storage.save(output, merged)
    print(f"Saved {merged} as {output}", file=sys.stderr)


def build(
    file: Source,
    vectors: np.ndarray,
    ids: streams.Ids | None,
    arguments: Namespace,
    bits: int | None,
    keep_vectors: bool,
) -> Index:
    """A new index, as the `BUILDING_FLAGS` describe it."""
    key, options = streams.drawing(arguments)
    with streams.bar("indexing", len(vectors)) as bar, streams.naming(vectors=file.path):
        built = Index.build(
            key,
            vectors,
            bits,
            ids=ids,
            metric=arguments.metric or "cosine",
            coding=arguments.coding or "sign",
            cells=arguments.cells or 0,
            center=not arguments.no_center,
            keep_vectors=keep_vectors,
            progress=lambda rows: bar.update(rows / 2),
            **options,
        )
    saved.record_column_order(built, file.order)
    return built


def _read_with_distinct_ids(file: Source, arguments: Namespace) -> Chunk:
    table = streams.read_with_ids(file, arguments)
    repeat = id_texts.first_repeat(table.ids or [])
    if repeat:
        raise InputError(
            f"{arguments.ids or file.path}: the id {shortened(repeat.id)!r} is given twice, in "
            f"rows {repeat.first_row:,} and {repeat.second_row:,} (counting from 0). Remove one, "
            "or number the rows with --first_id=0."
        )
    return table


def _model(arguments: Namespace) -> Index:
    streams.refuse_flags(arguments, BUILDING_FLAGS, "--like, whose index decides that")
    model = saved.load_index(arguments.like)
    if arguments.keep_vectors and model.kept_dtype is None:
        raise InputError(
            f"--keep_vectors cannot go with --like={arguments.like}, which keeps none."
        )
    return model


def _build_like(model: Index, file: Source, table: Chunk) -> Index:
    _check_fit(model, file, table)
    if table.ids is None:
        warnings.warn(
            f"{file.path} has no ids, so its rows are numbered from 0. Indexes merge only if their "
            "ids differ: give each shard its own by --first_id or --ids.",
            stacklevel=2,
        )
    built = model.empty()
    ids = _ids_for(model, table.ids) if table.ids else None
    with streams.naming(vectors=file.path):
        add_by_reference(built, table.vectors, ids)
    saved.record_column_order(built, file.order)
    return built


def _check_fit(target: Index, file: Source, table: Chunk) -> None:
    saved.check_columns(file, target)
    checks.as_vectors(str(file.path), table.vectors, target.dim)


def _ids_for(target: Index, texts: list[str]) -> streams.Ids:
    """Ids of the type that the index has: 7 is text in an index of text ids."""
    if not len(target):
        return streams.typed_ids(texts)
    if target.ids.dtype == object:
        return texts
    text = next((text for text in texts if not streams.is_integer(text)), None)
    if text is not None:
        raise InputError(f"The index has integer ids, and {shortened(text)!r} is none.")
    return streams.typed_ids(texts)


def _refuse_taken(target: Index, ids: streams.Ids, path: Path) -> None:
    known = set(target.ids.tolist()) if ids else set()
    taken = [id_ for id_ in ids if id_ in known]
    if taken:
        raise InputError(
            f"{path} already has {len(taken):,} of these ids ({listed(taken, 5)}), so nothing was "
            "added. --upsert replaces their vectors."
        )


def _merged(paths: Sequence[Path]) -> Index:
    merged = saved.load_index(paths[0])
    for number, path in enumerate(paths[1:], 1):
        shard = saved.load_index(path)
        refusal = f"{path} does not merge with {listed(paths[:number], 3)}"
        if is_reordered(saved.column_order(merged), saved.column_order(shard)):
            raise InputError(f"{refusal}: its table had the same columns in another order.")
        try:
            merged.merge(shard)
        except InputError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")
            raise InputError(
                f"{refusal}: {cause}. Build every shard with --like={paths[0]}, and with ids of "
                "its own: --first_id, --ids or --id_column."
            ) from None
        saved.record_column_order(merged, saved.column_order(shard))
        if merged.kept_dtype is None and shard.kept_dtype is not None:
            warnings.warn(
                f"{path}: leaving out its kept vectors, because {paths[0]} keeps none.",
                stacklevel=2,
            )
    return merged


def _numbers(ids: np.ndarray) -> str:
    return f"the id {ids[0]}" if len(ids) == 1 else f"the ids {ids[0]} to {ids[-1]}"


def _report(action: str, path: Path, changed: Index) -> None:
    noun = "vector" if len(changed) == 1 else "vectors"
    print(f"{action}. {path} now has {len(changed):,} {noun}.", file=sys.stderr)

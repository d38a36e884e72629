"""The commands index, search and encode."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from sh_jax import checks, limits, storage
from sh_jax.cli import streams
from sh_jax.data import readers
from sh_jax.data.source import check_order
from sh_jax.errors import InputError
from sh_jax.hashing import Hasher, make_hasher
from sh_jax.search.index import Index
from sh_jax.search.space import check_vectors


def index(arguments: Namespace) -> None:
    """Builds and saves an index."""
    streams.check_outputs([arguments.output], [arguments.vectors, arguments.ids])
    key, options = streams.drawing(arguments)
    file = streams.open_vectors(arguments.vectors, arguments)
    vectors, ids, _ = streams.read_vectors(file, arguments)
    ids = readers.read_labels(arguments.ids, len(vectors)) if arguments.ids else ids
    with streams.bar("indexing", len(vectors)) as bar, streams.naming(vectors=arguments.vectors):
        built = Index.build(
            key,
            vectors,
            arguments.bits,
            ids=ids and streams.typed_ids(ids),
            metric=arguments.metric,
            center=not arguments.no_center,
            keep_vectors=arguments.keep_vectors,
            progress=lambda rows: bar.update(rows / 2),
            **options,
        )
    built.metadata["column_order"] = file.order
    storage.save(arguments.output, built)
    print(f"Saved {built} as {arguments.output}", file=sys.stderr)


def search(arguments: Namespace) -> None:
    """Writes a row for each neighbour of each query."""
    streams.check_outputs([arguments.output], [arguments.index, arguments.queries])
    form = streams.format_of(arguments, ("csv", "jsonl"))
    found_in = storage.load(arguments.index, mmap=True)
    if not isinstance(found_in, Index):
        raise InputError(
            f"{arguments.index} is a hasher, not an index; make one with sh-jax index."
        )
    file = streams.open_vectors(arguments.queries, arguments)
    check_order(file, found_in.metadata.get("column_order"), "the indexed file")
    queries, ids, _ = streams.read_vectors(file, arguments)
    checks.as_vectors(str(arguments.queries), queries, found_in.dim)
    names = streams.typed_ids(ids) if ids else range(len(queries))
    options = {name: getattr(arguments, name) for name in ("top", "scoring", "rescore")}

    def rows() -> Iterator[tuple]:
        for first, block in _checked_blocks("searching", found_in, queries, arguments.top):
            distances, neighbours = found_in.search(block, **options)
            for (query, rank), distance in np.ndenumerate(distances):
                yield (
                    names[first + query],
                    rank + 1,
                    neighbours.item(query, rank),
                    float(f"{distance:.7g}"),
                )

    with streams.output(arguments.output) as stream, streams.naming(vectors=arguments.queries):
        streams.write_rows(stream, form, ("query", "rank", "id", "distance"), rows())


def encode(arguments: Namespace) -> None:
    """Writes each vector's code: as a uint8 array, or as hexadecimal beside its id and label."""
    streams.check_outputs(
        [arguments.output, arguments.save_hasher], [arguments.vectors, arguments.hasher]
    )
    form = streams.format_of(arguments, ("npy", "csv", "jsonl"))
    file = streams.open_vectors(arguments.vectors, arguments)
    vectors, ids, labels = streams.read_vectors(file, arguments)
    if form == "npy" and (ids or labels):
        warnings.warn("A .npy file has no ids or labels; its rows keep their order.", stacklevel=2)
    encoder = _encoder(arguments, vectors.shape[1])
    checks.as_vectors(str(arguments.vectors), vectors, encoder.dim)
    blocks = _checked_blocks("encoding", encoder, vectors, encoder.bits // 32)
    codes = (np.asarray(encoder.encode(block)) for _, block in blocks)
    with streams.output(arguments.output) as stream, streams.naming(vectors=arguments.vectors):
        if form == "npy":
            shape = (len(vectors), -(-encoder.bits // 8))
            header: Any = {"descr": "|u1", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
            for part in codes:
                stream.write(part.tobytes())
        else:
            columns: dict[str, Any] = {"id": streams.typed_ids(ids) if ids else range(len(vectors))}
            columns |= {"label": streams.typed_ids(labels)} if labels else {}
            columns["code"] = (f"0x{code.tobytes().hex()}" for part in codes for code in part)
            streams.write_rows(stream, form, list(columns), zip(*columns.values(), strict=True))
        if arguments.save_hasher:
            storage.save(arguments.save_hasher, encoder)


def _encoder(arguments: Namespace, dim: int) -> Hasher | Index:
    if not arguments.hasher:
        key, options = streams.drawing(arguments)
        return make_hasher(key, dim, arguments.bits or dim, **options)
    for flag in ("bits", "matrix", "pipeline", "seed", "save_hasher"):
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag} cannot go with --hasher, which is drawn and saved already.")
    return storage.load(arguments.hasher, mmap=True)


def _checked_blocks(
    action: str, user: Hasher | Index, vectors: np.ndarray, output_values: int
) -> Iterator[tuple[int, np.ndarray]]:
    """(first row, rows) in turn, refusing what `user` would by its row in the whole file."""
    step = limits.chunk_rows(max(user.dim, output_values))
    with streams.bar(action, len(vectors)) as bar:
        for first in range(0, len(vectors), step):
            block = vectors[first : first + step]
            if isinstance(user, Index):
                check_vectors("vectors", block, user.metric, first)
            else:
                checks.check_finite("vectors", block, first)
            yield first, block
            bar.update(len(block))

"""The commands that ask an index: search and duplicates."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sh_jax import checks
from sh_jax.cli import indexes, saved, streams
from sh_jax.data.source import Chunk, Source
from sh_jax.errors import InputError
from sh_jax.search.index import Index

_FORMATS = ("csv", "jsonl")
_FEWEST_BITS = 256  # With fewer, the estimates that choose candidates for duplicates are rough.


class Neighbour(NamedTuple):
    """A row of what search writes."""

    query: int | str
    rank: int
    id: int | str
    distance: float


class Radius(NamedTuple):
    """How near duplicates are: one of the two is given."""

    angle: float | None
    distance: float | None


def search(arguments: Namespace) -> None:
    """Writes a row for each neighbour of each query."""
    streams.check_outputs([arguments.output], [arguments.index, arguments.queries])
    form = streams.format_of(arguments, _FORMATS)
    index = saved.load_index(arguments.index)
    file = streams.open_vectors(arguments.queries, arguments)
    saved.check_columns(file, index)
    queries = streams.read_vectors(file, arguments)
    checks.as_vectors(str(file.path), queries.vectors, index.dim)
    with streams.output(arguments.output) as stream:
        rows = _neighbours(index, file, queries, arguments)
        streams.write_rows(stream, form, Neighbour._fields, rows)


def duplicates(arguments: Namespace) -> None:
    """Writes a row for each member of each group of near-duplicates."""
    streams.check_outputs([arguments.output], [arguments.vectors, arguments.ids])
    form = streams.format_of(arguments, _FORMATS)
    radius = _radius(arguments)
    if len(arguments.vectors) == 1 and saved.is_saved(arguments.vectors[0]):
        groups = _groups_in_index(radius, arguments)
    else:
        groups = _groups_in_file(radius, arguments)
    rows = ((number, id_) for number, group in enumerate(groups) for id_ in group)
    with streams.output(arguments.output) as stream:
        streams.write_rows(stream, form, ("group", "id"), rows)
    noun = "group" if len(groups) == 1 else "groups"
    print(f"{sum(map(len, groups)):,} vectors are in {len(groups):,} {noun}.", file=sys.stderr)


def _neighbours(
    index: Index, file: Source, queries: Chunk, arguments: Namespace
) -> Iterator[Neighbour]:
    names = streams.row_names(queries)
    for first, block in streams.blocks("searching", queries.vectors, arguments.top):
        with streams.naming(first_row=first, queries=file.path):
            distances, ids = index.search(
                block,
                arguments.top,
                scoring=arguments.scoring,
                rescore=arguments.rescore,
                probes=arguments.probes,
            )
        for (query, place), distance in np.ndenumerate(distances):
            rounded = float(f"{distance:.7g}")
            yield Neighbour(names[first + query], place + 1, ids.item(query, place), rounded)


def _radius(arguments: Namespace) -> Radius:
    if arguments.distance is not None:
        distance = checks.as_real("--distance", arguments.distance, 0, math.inf, closed=True)
        return Radius(None, distance)
    if arguments.similarity is not None:
        cosine = checks.as_real("--similarity", arguments.similarity, -1, 1, closed=True)
        return Radius(math.acos(cosine), None)
    angle = checks.as_real("--angle (in radians)", arguments.angle, 0, math.pi, closed=True)
    return Radius(angle, None)


def _check_radius(radius: Radius, metric: str | None) -> None:
    if metric == "l2" and radius.angle is not None:
        raise InputError("The l2 metric has no angles; give --distance.")


def _groups(index: Index, radius: Radius, arguments: Namespace) -> list[list[int]]:
    groups = index.duplicate_groups(
        radius.angle,
        distance=radius.distance,
        rescore=index.kept_dtype is not None,
        probes=arguments.probes,
    )
    return [group.tolist() for group in groups]


def _groups_in_index(radius: Radius, arguments: Namespace) -> Sequence[streams.Ids]:
    path = arguments.vectors[0]
    flags = (*indexes.BUILDING_FLAGS, "ids", "first_id")
    streams.refuse_flags(arguments, flags, f"{path}, which is built already")
    index = saved.load_index(path)
    _check_radius(radius, index.metric)
    groups = _groups(index, radius, arguments)
    if index.kept_dtype is None:
        warnings.warn(f"{path} keeps no vectors, so its distances are estimates.", stacklevel=2)
    return groups


def _groups_in_file(radius: Radius, arguments: Namespace) -> Sequence[streams.Ids]:
    _check_radius(radius, arguments.metric)
    file = streams.open_vectors(arguments.vectors, arguments)
    table = streams.read_with_ids(file, arguments)
    bits = arguments.bits or max(table.vectors.shape[1], _FEWEST_BITS)
    # By row numbers, because a table with duplicates may well repeat its ids too.
    index = indexes.build(file, table.vectors, None, arguments, bits, keep_vectors=True)
    names = streams.row_names(table)
    return [[names[row] for row in group] for group in _groups(index, radius, arguments)]

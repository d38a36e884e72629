"""Nearest codes by Hamming distance."""

import math
from typing import Any, NamedTuple

import jax

from sh_jax import checks, limits
from sh_jax.checks import Array
from sh_jax.errors import InputError
from sh_jax.kernels import dispatch, flat, scan


class Neighbors(NamedTuple):
    """The result of a search: `distances` and `ids`, both (..., found), nearest first."""

    distances: Any
    ids: Any


def nearest(queries: Any, codes: Any, top: int = 10) -> Neighbors:
    """The exact nearest codes by Hamming distance, ties to the lowest id.

    Args:
        queries: (..., bytes) uint8.
        codes: (count, bytes) uint8. A code's id is its row.
        top: how many to find for each query.

    Returns:
        int32 distances and ids, each (..., min(top, count)).
    """
    queries, codes = checks.as_codes("queries", queries), checks.as_codes("codes", codes)
    checks.check_same_width(queries=queries, codes=codes)
    if codes.ndim != 2:
        raise InputError(f"codes must have shape (count, bytes), got {codes.shape}.")
    count = checks.as_int("The number of codes", codes.shape[0], 0, limits.CODES)
    found = _nearest(queries, flat.lend(codes), top=min(checks.as_int("top", top), count))
    on_device = isinstance(queries, jax.Array) and isinstance(codes, jax.Array)
    return found if on_device else jax.block_until_ready(found)


@dispatch.compiled("top")
def _nearest(queries: jax.Array, codes: Array | flat.Flat, top: int) -> Neighbors:
    *leading, width = queries.shape
    rows = queries.reshape(math.prod(leading), width)
    found = scan.hamming_scan(rows, scan.Corpus(codes, codes.shape[0]), top)
    return Neighbors(*(part.reshape(*leading, top) for part in found))

"""`nearest`, and the index's programs."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

import sh_jax as sh
from benchmarks.tpu.cases import Budget, Case, outline
from benchmarks.tpu.compiler import Chip, Program
from sh_jax.kernels.index import dense, trellis
from sh_jax.kernels.xla.device_scan import DeviceQueries, DeviceRows, best_slots

_QUERIES = 256
_ROWS = 1 << 20
_TILES = _ROWS // 4096
_BITS = 384
_CELLS = 1024


def searching(chip: Chip) -> Iterator[Case]:
    """256 queries among 2²⁰ codes of 384 bits; the index's encoder on 8,192 vectors."""
    queries, codes = outline("uint8", _QUERIES, _BITS // 8), outline("uint8", _ROWS, _BITS // 8)
    for top in (1, 10):
        nearest = functools.partial(sh.nearest, top=top)
        trips = (_insertions(top),)
        yield Case.once(
            f"nearest, top {top}", Program(nearest, (queries, codes), trips), Budget(25)
        )
        stacked = tuple(outline("uint8", 4, *each.shape) for each in (queries, codes))
        program = Program(jax.vmap(nearest), stacked, (_insertions(top, 4 * _QUERIES),))
        yield Case.once(f"nearest, top {top}, 4 under vmap", program, Budget(100), quick=True)

    weighted = DeviceQueries(outline("int8", _QUERIES, _BITS), outline("float32", _QUERIES))
    inner = weighted._replace(offset_weights=outline("float32", _QUERIES))
    with_cells = weighted._replace(biases=outline("float32", _QUERIES, _CELLS))
    yield _scan("index, Hamming", DeviceQueries(queries), 16)
    yield _scan("index, asymmetric", weighted, 16)
    yield _scan("index, inner product", inner, 16)
    yield _scan("index, trellis or learned", weighted, 256)
    yield _scan("index, 1,024 cells", with_cells, 64, quick=True)

    vectors = outline("float32", 8192, _BITS)
    depths, steps = outline("int32", _BITS), outline("float32", _BITS)
    program = Program(trellis.viterbi, (vectors, depths, steps))
    yield Case.once("index, trellis encoder", program, Budget(20), quick=True)
    centres = (outline("float32", _CELLS, _BITS), outline("float32", _CELLS))
    program = Program(dense.multiply, (vectors, *centres))
    yield Case.once("index, distances to 1,024 cells", program, Budget(0.5))


def _scan(name: str, queries: DeviceQueries, top: int, quick: bool = False) -> Case:
    rows = DeviceRows(
        codes=outline("uint8", _ROWS, _BITS // 8),
        factors=outline("float32", _ROWS, 2),
        cells=outline("int32", _ROWS),
        counts=outline("int32", 1),
    )
    scan = functools.partial(best_slots, top=top, mesh=None)
    program = Program(scan, (queries, rows, outline("bool", _ROWS)), (_TILES, _insertions(top)))
    return Case.once(f"{name}, top {top}", program, Budget(30 + top / 2), quick=quick)


def _insertions(top: int, queries: int = _QUERIES) -> int:
    """The mean trips of the selection's loop for a tile, if the rows come in a random order.

    Each of the best so far is in the t-th tile with a chance of 1 / t, and the loop goes on until
    the last query is done.
    """
    chances = 1 / np.arange(1, _TILES + 1)
    newcomers = np.random.default_rng(0).binomial(top, chances, (queries, _TILES))
    return math.ceil(newcomers.max(axis=0).mean())

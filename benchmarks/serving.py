"""What a server asks of an index: requests of any size, writes between reads, and many copies."""

import functools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import psutil

import sh_jax as sh
from benchmarks import engines
from benchmarks.harness import (
    Row,
    anonymous_bytes,
    duration,
    gaussian,
    race,
    random_codes,
    require,
)
from benchmarks.tasks import Data

_DIM = 384
_REQUESTS, _LARGEST_REQUEST = 200, 100
_STEPS = 20

Handler = Callable[[int, int], object]  # Serves a request for so many vectors, and their top.


def _index_search(rows: int) -> Handler:
    index = sh.Index.build(jax.random.key(0), gaussian(rows, _DIM))
    queries = gaussian(_LARGEST_REQUEST, _DIM)
    return lambda count, top: index.search(queries[:count], top)


def _hasher_encode(rows: int) -> Handler:
    hasher = sh.make_hasher(jax.random.key(0), _DIM, _DIM)
    vectors = gaussian(_LARGEST_REQUEST, _DIM)
    return lambda count, top: hasher.encode(vectors[:count])


def _nearest(rows: int) -> Handler:
    codes = random_codes(rows, _DIM)
    queries = random_codes(_LARGEST_REQUEST, _DIM, seed=1)
    return lambda count, top: sh.nearest(queries[:count], codes, top)


def _serve(make_handler: Callable[[int], Handler], rows: int) -> tuple[float, float]:
    """The seconds that the requests take after a first one, and the megabytes that they leave."""
    handle = make_handler(rows)
    jax.block_until_ready(handle(1, 1))
    sizes = np.random.default_rng(0).integers(1, _LARGEST_REQUEST + 1, (_REQUESTS, 2))
    bytes_before = anonymous_bytes(psutil.Process())
    start = time.perf_counter()
    for count, top in sizes.tolist():
        jax.block_until_ready(handle(count, top))
    seconds = time.perf_counter() - start
    return seconds, max(0, anonymous_bytes(psutil.Process()) - bytes_before) / 1e6


def mixed_requests(data: Data) -> Iterator[Row]:
    """Each in a new process, which has compiled nothing and has no freed memory to use again."""
    rows = max(_LARGEST_REQUEST, data.scaled(40_000))
    handlers = {"index.search": _index_search, "hasher.encode": _hasher_encode, "nearest": _nearest}
    for name, make_handler in handlers.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes = pool.submit(_serve, make_handler, rows).result()
        work = f"{_REQUESTS} requests of random sizes: `{name}`"
        yield Row(f"{rows:,} vectors", work, f"{duration(seconds)}, {megabytes:.0f} MB")


def add_then_search(data: Data) -> Iterator[Row]:
    """A write must not make the next read lay out the whole index again."""
    rows = data.scaled(1_000_000)
    index = sh.Index.build(jax.random.key(0), gaussian(rows, _DIM))
    vectors = np.random.default_rng(1).standard_normal((_STEPS, _DIM), np.float32)

    def steps(adds: bool) -> None:
        for vector in vectors:
            if adds:
                index.add(vector)
            index.search(vector)

    times = race(ours=functools.partial(steps, True), search=functools.partial(steps, False))
    require(index.search(vectors[0], top=1).ids >= rows, "an added vector is not found")
    slowdown = times["ours"] / times["search"]
    cell = f"{duration(times['ours'] / _STEPS)}, {slowdown:.2f} times the search alone"
    yield Row(f"{rows:,} vectors", "add one vector, then search", cell)


def many_copies(data: Data) -> Iterator[Row]:
    """The pairs among the copies are far too many to list."""
    copies = data.scaled(30_000)
    vectors = gaussian(copies + data.scaled(10_000), _DIM)
    vectors[:copies] = vectors[0]
    index = sh.Index.build(jax.random.key(0), vectors)
    groups, seconds = engines.timed(lambda: index.duplicate_groups(angle=0.1))
    require([len(group) for group in groups] == [copies], "the groups of copies")
    work = f"`duplicate_groups` with {copies:,} copies of one"
    yield Row(f"{len(vectors):,} vectors", work, duration(seconds))

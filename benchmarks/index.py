"""The speed of an index that scans every code. Times are for one query, or one vector built."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

import sh_jax as sh
from benchmarks import engines
from benchmarks.engines import RESCORED, Failure, Scanner, Search
from benchmarks.harness import Row, duration, gaussian, race, take_turns, versus
from benchmarks.tasks import TOP, Data, Task

_RABITQ = "RR,RaBitQfs"


class Peer(NamedTuple):
    """A peer. Unless `alone`, only a batch is timed."""

    name: str
    build: Callable[[], Scanner]
    alone: bool = False


def signs_on_small_set(data: Data) -> Iterator[Row]:
    """The default index beside FAISS and turbovec."""
    task = data.small()
    yield from _signs(task, _turbovec(task, 2))


def signs_on_mnist(data: Data) -> Iterator[Row]:
    """The same on pixels."""
    task = data.mnist()
    yield from _signs(task, _turbovec(task, 2))


def against_turbovec(data: Data) -> Iterator[Row]:
    """On the sentences: signs beside its 2 bits, then learned codes beside as many bits."""
    task = data.sentences()
    signs = engines.our_scanner(task.corpus, "sign", task.dim)
    yield from _speed(task, "sign, 1-bit", signs.search, _turbovec(task, 2))
    for width in (2, 4):
        learned = engines.our_scanner(task.corpus, "learned", width * task.dim)
        peer = _turbovec(task, width)
        yield from _speed(task, f"learned, {width}-bit", learned.search, peer)


def building(data: Data) -> Iterator[Row]:
    """From an array in memory to a searchable index."""
    vectors = gaussian(data.scaled(50_000), 1536)
    contenders = {
        "ours": lambda: sh.Index.build(jax.random.key(0), vectors),
        f"FAISS {_RABITQ}": lambda: engines.faiss_scanner(vectors, _RABITQ),
    }
    group = f"{len(vectors):,} vectors of 1536"
    yield versus(group, "sign, 1-bit: build", take_turns(contenders), len(vectors))


def _turbovec(task: Task, width: int) -> Peer:
    build = functools.partial(engines.turbovec_scanner, task.corpus, width)
    return Peer(f"turbovec, {width}-bit", build, alone=True)


def _faiss(task: Task, factory: str) -> Peer:
    build = functools.partial(engines.faiss_scanner, task.corpus, factory)
    return Peer(f"FAISS {factory}", build)


def _signs(task: Task, turbovec: Peer) -> Iterator[Row]:
    index = sh.Index.build(jax.random.key(0), task.corpus, keep_vectors=True)

    def search_with(scoring: str = "asymmetric", rescore: int | None = None) -> Search:
        return lambda queries: index.search(queries, TOP, scoring=scoring, rescore=rescore).ids

    plain, rescored = search_with(), search_with(rescore=RESCORED)
    yield from _speed(task, "sign, 1-bit", plain, turbovec)
    yield from _speed(task, "sign, 1-bit", plain, _faiss(task, _RABITQ))
    hashing = _faiss(task, "LSHrt")._replace(alone=True)
    yield from _speed(task, "sign, Hamming", search_with("hamming"), hashing)
    yield from _speed(task, f"sign, {RESCORED} rescored", rescored, _faiss(task, "Flat"))

    times = race(ours=lambda: rescored(task.queries), scan=lambda: plain(task.queries))
    share = (times["ours"] - times["scan"]) / times["scan"]
    scan = duration(times["scan"] / len(task.queries))
    work = f"the time that rescoring {RESCORED} adds to a batch"
    yield Row(task.title, work, f"{share:.2f} of the scan's {scan}")


def _speed(task: Task, work: str, ours: Search, peer: Peer) -> Iterator[Row]:
    """A batch, and perhaps single queries. Each time stands beside its recall."""
    searches = {"ours": ours}
    theirs = engines.attempt(lambda: _checked_search(task, peer))
    if not isinstance(theirs, Failure):
        searches[peer.name] = theirs
    recalls = {name: task.recall(search(task.queries)) for name, search in searches.items()}

    def row(mode: str, times: dict[str, float]) -> Row:
        queries = len(task.queries)
        cells = {
            name: f"{duration(times[name] / queries)} at {recalls[name]:.3f}" for name in times
        }
        if isinstance(theirs, Failure):
            peer_cell, ratio = theirs.reason, None
        else:
            peer_cell, ratio = cells[peer.name], times[peer.name] / times["ours"]
        peer_cell = f"{peer.name}: {peer_cell}"
        return Row(task.title, f"{work}: {mode}", cells["ours"], peer_cell, ratio)

    batches = {name: functools.partial(search, task.queries) for name, search in searches.items()}
    yield row("a batch", take_turns(batches))
    if peer.alone:
        engines.require_same_alone(ours, task, work)
        singly = {name: engines.one_by_one(search, task) for name, search in searches.items()}
        yield row("a single query", take_turns(singly))


def _checked_search(task: Task, peer: Peer) -> Search:
    search = peer.build().search
    if peer.alone:
        engines.require_same_alone(search, task, peer.name)
    return search

"""A shard as a worker holds it, and the driver's handle on it."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from distributed import Client, Future

from sh_jax.search.index import Index


@dataclasses.dataclass(frozen=True)
class Shard:
    """An index that tells Dask its size, by which Dask decides what to move and what to spill."""

    index: Index

    def __sizeof__(self) -> int:
        index = self.index
        kept_bytes = 0 if index.kept_dtype is None else index.dim * index.kept_dtype.itemsize
        return len(index) * (index.bytes_per_vector + kept_bytes)


class RemoteShard(NamedTuple):
    """A shard, and the worker that should hold it. If that dies, Dask makes it again on another."""

    future: Future
    workers: list[str] | None

    @classmethod
    def submit(
        cls, client: Client, number: int, make: Callable[..., Shard], *arguments: object
    ) -> "RemoteShard":
        """Starts to make a shard. Shards are dealt out to the workers by their numbers."""
        addresses = sorted(client.nthreads())
        workers = [addresses[number % len(addresses)]] if addresses else None
        return cls(_submit(client, workers, make, *arguments), workers)

    def then(self, make: Callable[..., Shard], *arguments: object) -> "RemoteShard":
        """Starts `make(shard, *arguments)` beside the shard, to take its place."""
        future = _submit(self.future.client, self.workers, make, self.future, *arguments)
        return self._replace(future=future)

    def ask(self, question: Callable[[Index], Any]) -> Future:
        """Starts `question(index)` beside the shard. Dask does not look inside a callable."""
        return _submit(self.future.client, self.workers, _answer, self.future, question)


def joined(shards: Iterable[Shard]) -> Shard:
    """The rows of one or more shards, in their order. They stay as they are."""
    first, *others = shards
    whole = copy.copy(first.index)
    for other in others:
        whole.merge(other.index)
    return Shard(whole)


def _submit(
    client: Client, workers: list[str] | None, function: Callable[..., Any], *arguments: object
) -> Future:
    # Without a named worker, Dask spreads many small tasks about and copies the shards to them.
    placement = {"workers": workers, "allow_other_workers": bool(workers)}
    # The priority puts joining before the coding of further blocks, which would pile up.
    return client.submit(function, *arguments, **placement, priority=1, pure=False)


def _answer(shard: Shard, question: Callable[[Index], Any]) -> Any:
    return question(shard.index)

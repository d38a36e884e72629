"""Timing, and the rows of the table."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Work = Callable[[], Any]

_SETTLE_SECONDS = 0.12  # OpenMP and BLAS threads spin for a while, and would slow the next in line.
_BURST_SECONDS = 0.1
_HOPELESS = 2.5


class Row(NamedTuple):
    """One line of the table. `ratio` is above 1 where we are ahead."""

    group: str
    work: str
    ours: str
    peer: str = ""
    ratio: float | None = None
    target: float | None = None


def race(rounds: Any = 5, **contenders: Work) -> dict[str, float]:
    """Each contender's seconds: the median over rounds, taken in turn, of its best in a burst.

    A peer that is far behind another peer after one round is not run again.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        peers = {name: min(seen) for name, seen in times.items() if seen and "ours" not in name}
        for name, work in contenders.items():
            if name in peers and peers[name] > _HOPELESS * min(peers.values()):
                continue
            time.sleep(_SETTLE_SECONDS)
            burst: list[float] = []
            while sum(burst) < _BURST_SECONDS or len(burst) + len(times[name]) < 2:
                start = time.perf_counter()
                jax.block_until_ready(work())
                burst.append(time.perf_counter() - start)
            times[name].append(min(burst))
    return {name: statistics.median(seen) for name, seen in times.items()}


def versus(
    group: str, work: str, times: Mapping[str, float], items: int, target: float | None = None
) -> Row:
    """The row for "ours" against the fastest of the others, with times for each item."""
    peer = min((name for name in times if "ours" not in name), key=lambda name: times[name])
    ours, theirs = (duration(times[name] / items) for name in ("ours", peer))
    return Row(group, work, ours, f"{peer}: {theirs}", times[peer] / times["ours"], target)


def duration(seconds: float) -> str:
    """In a unit that suits it."""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def require(agrees: Any, what: str) -> None:
    """Stops the benchmark if two answers differ: the time of a wrong answer means nothing."""
    if not np.all(agrees):
        raise RuntimeError(f"The answers differ: {what}.")


def gaussian(rows: int, dim: int) -> np.ndarray:
    """Seeded float32 vectors."""
    return np.random.default_rng(0).standard_normal((rows, dim), np.float32)


def random_codes(rows: int, bits: int, seed: int = 0) -> np.ndarray:
    """Seeded packed codes."""
    return np.random.default_rng(seed).integers(0, 256, (rows, bits // 8), np.uint8)

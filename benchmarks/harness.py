"""Timing, and the rows of the table."""

import math
import statistics
import textwrap
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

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


class Point(NamedTuple):
    """One point of a figure: a recall, and what it cost in "bytes" or in "speed"."""

    figure: str
    panel: str
    series: str
    recall: float
    cost: float


def race(rounds: Any = 5, **contenders: Work) -> dict[str, float]:
    """As `take_turns`, but a peer that is far behind another after one round is not run again."""
    return take_turns(contenders, rounds, _HOPELESS)


def take_turns(
    contenders: Mapping[str, Work], rounds: int = 3, hopeless: float = math.inf
) -> dict[str, float]:
    """Each contender's seconds: the median over rounds, taken in turn, of its best in a burst."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        peers = {name: min(seen) for name, seen in times.items() if seen and "ours" not in name}
        for name, work in contenders.items():
            if name in peers and peers[name] > hopeless * min(peers.values()):
                continue
            settle()
            burst: list[float] = []
            while sum(burst) < _BURST_SECONDS or len(burst) + len(times[name]) < 2:
                burst.append(seconds_of(work))
            times[name].append(min(burst))
    return {name: statistics.median(seen) for name, seen in times.items()}


def settle() -> None:
    """Waits for the threads of whatever ran last to go to sleep."""
    time.sleep(_SETTLE_SECONDS)


def seconds_of(work: Work) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def anonymous_bytes(process: psutil.Process) -> int:
    """The memory that a process holds, without the files that it has mapped."""
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def describe_error(error: Exception) -> str:
    """One line for a table's cell."""
    if isinstance(error, ModuleNotFoundError):
        return f"{error.name} is not installed"
    return textwrap.shorten(f"failed: {type(error).__name__}: {error}", 200)


def versus(group: str, work: str, times: Mapping[str, float], items: int) -> Row:
    """The row for "ours" against the fastest of the others, with times for each item."""
    peer = min((name for name in times if "ours" not in name), key=lambda name: times[name])
    ours, theirs = (duration(times[name] / items) for name in ("ours", peer))
    return Row(group, work, ours, f"{peer}: {theirs}", times[peer] / times["ours"])


def duration(seconds: float) -> str:
    """In a unit that suits it."""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    value = seconds * scale
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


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

"""Time and working memory at ten times the size, and the time to start."""

import functools
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil

import sh_jax as sh
from benchmarks.harness import Row, Work, anonymous_bytes, duration, gaussian, race, random_codes

_FIRST_CODE = (
    "import jax, sh_jax as sh;"
    "sh.make_hasher(jax.random.key(0), 1024, 1024).encode([1.0] * 1024).block_until_ready()"
)


def _working_memory(work: Work) -> float:
    """The peak of anonymous memory while `work` runs, less what was there and its result, in MB."""
    process = psutil.Process()
    before = peak = anonymous_bytes(process)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(lambda: jax.block_until_ready(work()))
        while not running.done():
            peak = max(peak, anonymous_bytes(process))
            time.sleep(0.001)
    result = sum(leaf.nbytes for leaf in jax.tree.leaves(running.result()))
    return max(0, peak - before - result) / 1e6


def growth() -> Iterator[Row]:
    """NumPy inputs. A ratio of 1 is linear growth."""
    hasher, queries = sh.make_hasher(jax.random.key(0), 1024, 1024), random_codes(256, 256, 1)
    cases = (
        (
            "encode 1,000,000 vectors",
            hasher.encode,
            lambda: np.tile(gaussian(1000, 1024), (1000, 1)),
        ),
        (
            "nearest in 10,000,000 codes",
            functools.partial(sh.nearest, queries),
            lambda: random_codes(10**7, 256),
        ),
    )
    for work, function, make in cases:
        data = make()
        large, small = (functools.partial(function, x) for x in (data, data[: len(data) // 10]))
        times = race(rounds=3, ours=large, small=small)
        ours, tenth = (
            f"{duration(times[name])}, {_working_memory(run):.0f} MB"
            for name, run in (("ours", large), ("small", small))
        )
        yield Row("scale", work, ours, f"a tenth: {tenth}", 10 * times["small"] / times["ours"])


def start_up() -> Iterator[Row]:
    """From a new process to its first code."""
    start = functools.partial(subprocess.run, [sys.executable, "-c", _FIRST_CODE], check=True)
    yield Row(
        "start-up",
        "a new process draws a hasher and encodes",
        duration(race(3, ours=start)["ours"]),
    )

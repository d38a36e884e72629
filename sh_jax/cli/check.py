"""The check command: the same work on JAX's default device and on the CPU, compared and timed."""

import contextlib
import functools
import io
import multiprocessing
import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

import sh_jax as sh

Call = Callable[[], Any]

_DIM = 384
_QUERIES = 256
_VECTORS = 4096
_TIMED_CALLS = 3
# Rounding to float32 flips about one bit in a million, and TensorFloat-32 one in ten thousand.
_FLIPPED_BITS = 2e-5
_SWAPPED_NEIGHBOURS = 2e-3  # Scores that differ only by rounding may come in either order.
_ERROR_RATE_GAP = 0.01
_LINE = "{:<52}{:>12}{:>12}{:>12}  {}"


class _Outcome(NamedTuple):
    values: np.ndarray
    seconds: float


def _share_that_differs(found: np.ndarray, wanted: np.ndarray) -> float:
    if wanted.dtype == np.uint8:
        return float(np.unpackbits(found ^ wanted).mean())
    return float((found != wanted).mean())


def _largest_gap(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.abs(found - wanted).max())


class _Check(NamedTuple):
    name: str
    prepare: Callable[[], Call]  # Makes the inputs, and returns what is to be timed.
    tolerance: float = 0
    difference: Callable[[np.ndarray, np.ndarray], float] = _share_that_differs
    repeats: int = _TIMED_CALLS  # With none, the time is that of the first call.
    prepare_on_device: Callable[[], Call] | None = None  # If the device needs other inputs.


def check(arguments: Namespace) -> None:
    """Prints a line for each check, and exits with status 1 if any differs from the CPU."""
    device = jax.local_devices()[0]
    print(f"sh-jax {sh.__version__}, jax {jax.__version__}, on {device.device_kind}.")
    if device.platform == "cpu":
        print("JAX sees no GPU or TPU, so both columns are this CPU.")
    print(_LINE.format("", "device, ms", "CPU, ms", "difference", "").rstrip())
    checks = (each for group in arguments.only for each in _GROUPS[group](arguments.rows))
    # In a process of its own, the CPU runs exactly as on a machine with no accelerator.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_only_the_cpu) as cpu:
        passed = [_compare(each, cpu) for each in checks]
    print(f"{sum(passed)} of {len(passed)} checks agree with the CPU.")
    if not all(passed):
        raise SystemExit(1)


def _use_only_the_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")
    os.environ.pop("SH_JAX_NATIVE", None)


def _compare(each: _Check, cpu: ProcessPoolExecutor) -> bool:
    wanted = cpu.submit(_run, each.prepare, each.repeats).result()
    try:
        found = _run(each.prepare_on_device or each.prepare, each.repeats)
    except jax.errors.JaxRuntimeError as error:
        cause = str(error).partition("\n")[0]
        print(f"{each.name}: FAILED on the device. {cause}", flush=True)
        return False
    difference = each.difference(found.values, wanted.values)
    agrees = difference <= each.tolerance
    times = (f"{1000 * outcome.seconds:.2f}" for outcome in (found, wanted))
    verdict = "ok" if agrees else f"FAILED: more than {each.tolerance:g}"
    print(_LINE.format(each.name, *times, f"{difference:.2g}", verdict), flush=True)
    return agrees


def _run(prepare: Callable[[], Call], repeats: int) -> _Outcome:
    call, times = prepare(), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        values = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return _Outcome(np.asarray(values), min(times))


def _gaussian(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def _hashing(rows: int) -> Iterator[_Check]:
    """The large shapes take the Fourier transforms."""
    count = min(rows, _VECTORS)
    cases = [(name, 784, 256, "short") for name in sh.matrices.FAMILIES if name != "psi_regular"]
    cases += [("circulant", 4096, 4096, "short"), ("toeplitz", 4000, 4096, "extended")]
    for family, dim, bits, pipeline in cases:
        name = f"encode {count:,}: {family}, {dim} to {bits} bits"
        prepare = functools.partial(_encode, count, dim, bits, family, pipeline)
        yield _Check(name, prepare, _FLIPPED_BITS)


def _encode(count: int, dim: int, bits: int, family: str, pipeline: str) -> Call:
    hasher = sh.make_hasher(jax.random.key(0), dim, bits, family, pipeline)
    return functools.partial(hasher.encode, jax.device_put(_gaussian(count, dim)))


def _nearest(rows: int) -> Iterator[_Check]:
    """Random codes have few distinct distances, so every list is full of ties."""
    for queries, top in ((1, 10), (_QUERIES, 1), (_QUERIES, 10), (_QUERIES, 64), (_QUERIES, 300)):
        name = f"nearest: {queries} among {rows:,}, top {top}"
        yield _Check(name, functools.partial(_search_codes, queries, rows, top))


def _search_codes(queries: int, rows: int, top: int) -> Call:
    codes = np.random.default_rng(0).integers(0, 256, (queries + rows, _DIM // 8), np.uint8)
    asked, stored = jax.device_put((codes[:queries], codes[queries:]))
    return lambda: sh.nearest(asked, stored, top).ids


def _index(rows: int) -> Iterator[_Check]:
    """An index that is sharded over this host's accelerators, against the same one unsharded."""
    vectors, mesh = _gaussian(rows, _DIM), Mesh(np.array(jax.local_devices()), ("rows",))
    for coding, metric, cells in (("sign", "cosine", 0), ("trellis", "ip", min(rows // 64, 256))):
        index = sh.Index.build(
            jax.random.key(0), vectors, coding=coding, metric=metric, cells=cells
        )
        name = f"index: {_QUERIES} among {rows:,}, {coding}, {cells or 'no'} cells"
        search = functools.partial(_search_index, index)
        sharded = functools.partial(search, mesh)
        yield _Check(name, search, _SWAPPED_NEIGHBOURS, prepare_on_device=sharded)


def _search_index(index: sh.Index, mesh: Mesh | None = None) -> Call:
    index.shard(mesh)
    queries, probes = _gaussian(_QUERIES, _DIM, seed=1), -(-index.cells // 4) or None
    return lambda: index.search(queries, probes=probes).ids


def _sweep(rows: int) -> Iterator[_Check]:
    name = "sweep: network and 1-NN, with compiling"
    prepare = functools.partial(_small_sweep, min(max(rows, 1000), 10_000))
    yield _Check(name, prepare, _ERROR_RATE_GAP, _largest_gap, repeats=0)


def _small_sweep(rows: int) -> Call:
    from sh_jax import experiments  # It loads Flax, which the other checks do without.

    labels = np.arange(rows) % 10
    vectors = _gaussian(rows, 64) + 0.6 * _gaussian(10, 64, seed=1)[labels]
    config = experiments.default_config()
    config.update(matrices=("circulant",), hash_sizes=(64,), repetitions=4, baselines=False)
    config.update(epochs=2, learning_rates=(0.05,))
    config.data.label_column = "y"

    def error_rates() -> np.ndarray:
        quiet = io.StringIO()
        with tempfile.TemporaryDirectory() as folder:
            config.data.source = str(Path(folder, "data.npz"))
            np.savez(config.data.source, x=vectors, y=labels)
            with contextlib.redirect_stdout(quiet), contextlib.redirect_stderr(quiet):
                experiments.run_sweep(config, Path(folder, "run"))
            results = experiments.load_results(Path(folder, "run"))
        results = results.sort_by([(name, "ascending") for name in ("task", "repetition")])
        found = [row["value"] for row in results.to_pylist() if row["metric"] == "test_error"]
        return np.array(found) / 100

    return error_rates


_GROUPS = {"hashing": _hashing, "nearest": _nearest, "index": _index, "sweep": _sweep}

"""Hashing and the Hadamard transform. Times are for one vector of a batch."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import faiss
import fht_cpu
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import sh_jax as sh
from benchmarks.harness import Row, Work, gaussian, race, require, versus

_VALUES = 1 << 24  # 64 MB of input, which does not fit in a cache.
_KEY = jax.random.key(0)
_CIRCULANTS = ("orthogonal_circulant", "circulant", "ver_hor_shift", "half_shift", "bin_circ")


def _same_bits(a: Any, b: Any, what: str) -> None:
    """All but those whose projection is within rounding of zero."""
    require(np.bitwise_count(np.asarray(a) ^ np.asarray(b)).mean() / 8 < 1e-5, what)


def _scipy_encoder(hasher: sh.Hasher, workers: int | None) -> Callable[[np.ndarray], np.ndarray]:
    """A circulant hasher's `encode`, by scipy.fft."""
    n, bits = hasher.dim, hasher.bits
    signs = np.asarray(hasher.column_signs, np.float32)
    first_row = hasher.matrix.pools[0]  # type: ignore[attr-defined]
    spectrum = scipy.fft.rfft(np.asarray(first_row)).conj()

    def encode(x: np.ndarray) -> np.ndarray:
        product = scipy.fft.rfft(x * signs, workers=workers, overwrite_x=True)
        product *= spectrum
        projection = scipy.fft.irfft(product, n, workers=workers, overwrite_x=True)
        return np.packbits(projection[..., :bits] >= 0, axis=-1)

    return encode


def _by_scipy(hasher: sh.Hasher, x: np.ndarray) -> Work:
    encode = _scipy_encoder(hasher, workers=-1)
    # The block size that suits the cache is part of its best settings.
    blocked = {str(parts): np.array_split(x, min(parts, len(x))) for parts in (1, 16, 64)}
    ways = {
        f"ours {k}": functools.partial(lambda b: list(map(encode, b)), v)
        for k, v in blocked.items()
    }
    times = race(rounds=1, **ways)
    return ways[min(times, key=lambda name: times[name])]


def _by_faiss(x: np.ndarray) -> dict[str, Work]:
    """They draw other matrices, so their angles are checked in place of their bits."""
    n = x.shape[1]
    rotation = faiss.HadamardRotation(n, 0)
    peers: dict[str, Any] = {
        "FAISS Hadamard": lambda v: np.packbits(rotation.apply(v) >= 0, axis=1)
    }
    if n <= 1536:  # Its cost grows as n², and it is far behind already.
        peers["FAISS IndexLSH"] = faiss.IndexLSH(n, n, True, False).sa_encode
    pair = np.stack([x[0], x[0] + x[1]])
    angle = np.arccos(pair[0] @ pair[1] / np.linalg.norm(pair, axis=1).prod())
    for name, encode in peers.items():
        a, b = encode(pair)
        require(abs(sh.estimate_angle(a, b, 8 * len(a)) - angle) < 6 / n**0.5, name)
    return {name: functools.partial(encode, x) for name, encode in peers.items()}


def circulants() -> Iterator[Row]:
    """n = k beside the fastest fast transform, then few bits of long vectors, and a single one."""
    for n in (384, 768, 1024, 1536, 3072, 4096, 16384):
        x = gaussian(_VALUES // n, n)
        device_x, hasher = jnp.asarray(x), sh.make_hasher(_KEY, n, n)
        by_scipy = _by_scipy(hasher, x)
        _same_bits(hasher.encode(x), np.concatenate(by_scipy()), "scipy.fft")
        ours = functools.partial(hasher.encode, device_x)
        times = race(ours=ours, **{"scipy.fft": by_scipy}, **_by_faiss(x))
        yield versus("encode", f"n = k = {n}", times, len(x))
    yield from _few_bits()
    yield _single_vector()


def _few_bits() -> Iterator[Row]:
    """The O(n log k) blocks. Both sides read as many values, and a time is for 1024 of them."""
    x = jnp.asarray(gaussian(_VALUES // 1024, 1024))
    reference = functools.partial(sh.make_hasher(_KEY, 1024, 1024).encode, x)
    for n in (1 << 14, 1 << 17):
        hasher, long_rows = sh.make_hasher(_KEY, n, 256), x.reshape(-1, n)
        by_scipy = _by_scipy(hasher, np.asarray(long_rows))
        _same_bits(hasher.encode(long_rows), np.concatenate(by_scipy()), "scipy.fft")
        ours = functools.partial(hasher.encode, long_rows)
        times = race(ours=ours, **{"our n = k = 1024": reference})
        yield versus("encode", f"n = {n}, k = 256, for 1024 values", times, len(x))


def _single_vector() -> Row:
    """Calls come in runs, since the timer and the wait for a result would outweigh a single one."""
    vectors, hasher = list(gaussian(200, 1024)), sh.make_hasher(_KEY, 1024, 1024)
    by_scipy = _scipy_encoder(hasher, workers=None)

    def ours() -> None:
        for vector in vectors:
            hasher.encode(vector).block_until_ready()

    def peer() -> None:
        for vector in vectors:
            by_scipy(vector)

    _same_bits(list(map(hasher.encode, vectors)), list(map(by_scipy, vectors)), "one vector")
    times = race(ours=ours, **{"scipy.fft": peer})
    return versus("encode", "one NumPy vector, n = k = 1024", times, len(vectors))


def variants() -> Iterator[Row]:
    """Beside our own circulant at n = k = 1024, and then SORF beside its like."""
    rows = _VALUES // 1024
    x = jnp.asarray(gaussian(rows, 1024))
    reference = functools.partial(sh.make_hasher(_KEY, 1024, 1024).encode, x)
    cases: list[tuple[str, int, dict]] = [
        ("toeplitz", 1024, {"matrix": "toeplitz"}),
        ("extended pipeline", 1024, {"pipeline": "extended"}),
        ("n = k = 784", 784, {}),
        ("n = k = 1000", 1000, {}),
        *((name, 1024, {"matrix": name}) for name in (*_CIRCULANTS[1:], "sorf", "fastfood")),
    ]
    for work, n, options in cases:
        hasher, inputs = sh.make_hasher(_KEY, n, n, **options), x[:, :n]
        _same_bits(hasher.encode(inputs), np.packbits(inputs @ hasher.dense().T >= 0, axis=1), work)
        times = race(ours=functools.partial(hasher.encode, inputs), **{"our circulant": reference})
        yield versus("encode variants", work, times, rows)
    yield from _sorf()


def _sorf() -> Iterator[Row]:
    """Beside FAISS's rotation, which is also three rounds of signs and Hadamard transforms."""
    for n in (1024, 16384):
        x = gaussian(_VALUES // n, n)
        ours = functools.partial(sh.make_hasher(_KEY, n, n, "sorf").encode, jnp.asarray(x))
        times = race(ours=ours, **_by_faiss(x))
        yield versus("encode variants", f"sorf, n = k = {n}", times, len(x))


def against_dense() -> Iterator[Row]:
    """Every family at n = 1024. A row shows the family and size that fare worst."""
    x = gaussian(_VALUES // 1024, 1024)
    device_x = jnp.asarray(x)
    by_xla = jax.jit(lambda x, w: jnp.packbits(x @ w >= 0, axis=1))
    for names in (["random"], ["bin_perm"], [*_CIRCULANTS, "toeplitz"], ["sorf", "fastfood"]):
        rows = []
        for k in (16, 32, 64, 256, 1024):
            hashers = {name: sh.make_hasher(_KEY, 1024, k, name) for name in names}
            for name, hasher in hashers.items():
                w = np.ascontiguousarray(hasher.dense().T)
                _same_bits(hasher.encode(x), np.packbits(x @ w >= 0, axis=1), name)
            times = race(
                rounds=3,
                **{f"ours {n}": functools.partial(h.encode, device_x) for n, h in hashers.items()},
                NumPy=functools.partial(lambda w: np.packbits(x @ w >= 0, axis=1), w),
                XLA=functools.partial(by_xla, device_x, jnp.asarray(w)),
            )
            slowest = max(names, key=lambda name: times[f"ours {name}"])
            times["ours"] = times[f"ours {slowest}"]
            rows.append(versus("dense matmul", f"{slowest}, k = {k}", times, len(x)))
        yield min(rows, key=lambda row: row.ratio or 0)


def transforms() -> Iterator[Row]:
    """The Hadamard transform on its own."""
    into = jax.jit(lambda _, x: sh.hadamard(x), donate_argnums=0, keep_unused=True)
    for n in (1024, 16384):
        x = gaussian(_VALUES // n, n)
        device_x = jnp.asarray(x)
        peer = functools.partial(fht_cpu.fht, x, inplace=False)
        require(np.allclose(sh.hadamard(device_x), peer() / n**0.5, atol=1e-4), "fht-cpu")
        times = race(ours=functools.partial(sh.hadamard, device_x), **{"fht-cpu": peer})
        yield versus("Hadamard", f"n = {n}, into a new array", times, len(x))
        spare = [device_x + 0]

        def ours(spare: list = spare, x: jax.Array = device_x) -> jax.Array:
            spare[0] = into(spare[0], x)
            return spare[0]

        times = race(ours=ours, **{"fht-cpu in place": functools.partial(fht_cpu.fht, x.copy())})
        yield versus("Hadamard", f"n = {n}, into a donated array", times, len(x))


def overheads() -> Iterator[Row]:
    """What surrounds the kernel, at n = k = 1024."""
    x, hasher = gaussian(_VALUES // 1024, 1024), sh.make_hasher(_KEY, 1024, 1024)
    device_x = jnp.asarray(x)
    ours = functools.partial(hasher.encode, device_x)
    times = race(ours=lambda: hasher.encode(x), **{"a JAX array": ours})
    yield versus("also", "encode a NumPy array", times, len(x))
    total = jax.jit(jnp.sum)
    times = race(ours=ours, **{"XLA sum": lambda: total(device_x)}, NumPy=x.max)
    yield versus("also", "encode, against only reading the input", times, len(x))
    by_scipy = _by_scipy(hasher, x)
    with mock.patch.dict(os.environ, SH_JAX_NATIVE="0"):
        _same_bits(ours(), np.concatenate(by_scipy()), "the XLA backend")
        yield versus(
            "also", "encode, XLA backend", race(ours=ours, **{"scipy.fft": by_scipy}), len(x)
        )

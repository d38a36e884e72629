"""Drawing hashers, and encoding with them."""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

import sh_jax as sh
from benchmarks.tpu.cases import Budget, Case, outline
from benchmarks.tpu.compiler import V5E, Chip, Program
from sh_jax.hashing import PIPELINES, width_of

_SHIFTED = (
    "circulant", "orthogonal_circulant", "toeplitz", "bin_circ", "half_shift", "ver_hor_shift",
)  # fmt: skip
_FAMILIES = ("random", *_SHIFTED, "bin_perm", "psi_regular")
_VECTORS = 256
_FEW_VECTORS = 8
_PRIME = 100_003


def encoding(chip: Chip) -> Iterator[Case]:
    """`encode` of 256 vectors. Bytes are given as a multiple of those of `random`."""
    for n, k in ((384, 384), (1024, 1024), (1000, 200)):
        quick, shape = n != 384, f"n = {n}, k = {k}"
        dense = Case.once(f"random, {shape}", _encode("random", n, k, _VECTORS), Budget(0.25))
        yield dense
        for family in _SHIFTED:
            budget = Budget(0.15, bytes_ratio=2.5)
            program = _encode(family, n, k, _VECTORS)
            in_ci = quick and family in ("circulant", "half_shift")
            yield Case.once(f"{family}, {shape}", program, budget, dense, in_ci)
        program = _encode("bin_perm", n, k, _VECTORS)
        yield Case.once(f"bin_perm, {shape}", program, Budget(0.7), dense, quick=k == 200)


def pipelines(chip: Chip) -> Iterator[Case]:
    """Drawing a hasher at n = 200, k = 64 and encoding 256 vectors, in each of the 3 pipelines."""
    n, k = 200, 64
    for family in _FAMILIES:
        calls = [(_draw_and_encode(family, n, k, _VECTORS, pipeline), 1) for pipeline in PIPELINES]
        budget = _budget(family, width_of(n, "extended"), k, milliseconds=1)
        yield Case(family, tuple(calls), budget, quick=family == "orthogonal_circulant")


def long_vectors(chip: Chip) -> Iterator[Case]:
    """Drawing a hasher and encoding 8 long vectors, for the chip with less memory."""
    if chip != V5E:
        return
    for n, family in itertools.product((_PRIME, 1 << 20), _FAMILIES):
        k = 4 if family == "psi_regular" else 16  # Its sets are a part of the program.
        program = _draw_and_encode(family, n, k, _FEW_VECTORS)
        yield Case.once(f"{family}, n = {n:,}, k = {k}", program, _budget(family, n, k, 100))
    for family, n in (("half_shift", _PRIME), ("circulant", 1 << 20)):
        program = _draw_and_encode(family, n, n, _FEW_VECTORS)
        yield Case.once(f"{family}, n = k = {n:,}", program, Budget(100))


def _budget(family: str, n: int, k: int, milliseconds: float) -> Budget:
    """psi_regular may name any value for any entry. Drawing a permutation sorts its blocks."""
    return Budget(
        milliseconds,
        scalar_gathers=n * k if family == "psi_regular" else 0,
        longest_sort=-(-n // 4) if family == "bin_perm" else 0,
    )


def _drawer(family: str, n: int, k: int, pipeline: str) -> Callable[[jax.Array], sh.Hasher]:
    def draw(key_data: jax.Array) -> sh.Hasher:
        options = {}
        if family == "psi_regular":
            options["sets"] = np.arange(k)[:, None] + np.arange(width_of(n, pipeline))
        return sh.make_hasher(jax.random.wrap_key_data(key_data), n, k, family, pipeline, **options)

    return draw


def _encode(family: str, n: int, k: int, vectors: int) -> Program:
    """The hasher is an argument, so that the compiler cannot work out its matrix beforehand."""
    hasher = jax.eval_shape(_drawer(family, n, k, "short"), outline("uint32", 2))
    return Program(sh.Hasher.encode, (hasher, outline("float32", vectors, n)))


def _draw_and_encode(family: str, n: int, k: int, vectors: int, pipeline: str = "short") -> Program:
    def draw_and_encode(key_data: jax.Array, x: jax.Array) -> jax.Array:
        return _drawer(family, n, k, pipeline)(key_data).encode(x)

    return Program(draw_and_encode, (outline("uint32", 2), outline("float32", vectors, n)))

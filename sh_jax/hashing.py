"""The hashing pipelines: x -> phi(P·D·x), or phi(P·D·H·R·x)."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sh_jax import checks, limits
from sh_jax.checks import Array
from sh_jax.errors import InputError, unknown
from sh_jax.kernels import dispatch, host
from sh_jax.kernels.flat import STATIC, Flat
from sh_jax.kernels.hadamard import hadamard
from sh_jax.kernels.project import project
from sh_jax.kernels.scan import signs_of
from sh_jax.matrices import FAMILIES, Matrix
from sh_jax.matrices.base import draw_signs

DEFAULT_MATRIX = "orthogonal_circulant"
PIPELINES = ("short", "extended", "bare")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hasher:
    """A drawn map from vectors to bits: an immutable pytree. `make_hasher` makes one.

    It computes in float32, and checks shapes and types but not values.

    Attributes:
        matrix: P.
        dim: the length of an input vector.
        pipeline: "short", "extended" or "bare".
    """

    matrix: Matrix
    dim: int = dataclasses.field(metadata=STATIC)
    pipeline: str = dataclasses.field(metadata=STATIC)
    _signs: jax.Array | None  # D: (width,) int8
    _mix: jax.Array | None  # R: (dim,) int8

    @property
    def bits(self) -> int:
        """The size of a hash."""
        return self.matrix.shape[0]

    def project(self, x: Any) -> jax.Array:
        """(..., dim) -> (..., bits) float32: the projection, before any sign is taken."""
        return self._map(x, packed=False)

    def encode(self, x: Any) -> jax.Array:
        """(..., dim) -> (..., ceil(bits / 8)) uint8: `np.packbits(project(x) >= 0, axis=-1)`."""
        return self._map(x, packed=True)

    def __call__(self, x: Any, phi: Callable[[jax.Array], jax.Array] | None = None) -> jax.Array:
        """(..., dim) -> (..., bits): `phi(project(x))`; by default +1 where it is >= 0, else -1."""
        return _unpack(self.encode(x), self.bits) if phi is None else phi(self.project(x))

    def dense(self) -> jax.Array:
        """The whole linear map, as (bits, dim) float32."""
        entries = self.matrix.dense()
        entries = entries if self._signs is None else entries * self._signs
        return entries if self._mix is None else hadamard(entries)[:, : self.dim] * self._mix

    def __repr__(self) -> str:
        return (
            f"Hasher(dim={self.dim}, bits={self.bits}, matrix={self.matrix.family!r}, "
            f"pipeline={self.pipeline!r})"
        )

    def _map(self, x: Any, packed: bool) -> jax.Array:
        function = functools.partial(_run, self, packed=packed)
        return host.map_vectors(function, checks.as_vectors("x", x, self.dim), signs_only=packed)


@dispatch.compiled("packed")
def _run(hasher: Hasher, x: Array | Flat, packed: bool) -> jax.Array:
    if hasher.matrix._values.ndim != 2:
        raise InputError("This is a batch of hashers; apply it under jax.vmap.")
    signs = hasher.matrix._pool_signs()
    signs = signs if hasher._signs is None else signs * hasher._signs
    mix = None if hasher._mix is None else hasher._mix.astype(jnp.float32)
    return project(x, hasher.matrix._operator(), signs, mix, packed)


@functools.partial(jax.jit, static_argnums=1)
def _unpack(codes: jax.Array, bits: int) -> jax.Array:
    return signs_of(codes)[..., :bits].astype(jnp.float32)


def width_of(dim: int, pipeline: str) -> int:
    """The columns of P: the extended pipeline pads its input to a power of two."""
    if pipeline not in PIPELINES:
        raise unknown("pipeline", pipeline, PIPELINES)
    return 1 << (dim - 1).bit_length() if pipeline == "extended" else dim


def make_hasher(
    key: Any,
    dim: int,
    bits: int,
    matrix: str | Matrix = DEFAULT_MATRIX,
    pipeline: str = "short",
    **options: Any,
) -> Hasher:
    """Draws a hasher. A pure function of the key, so it works under `jit` and `vmap`.

    Args:
        key: a JAX PRNG key.
        dim: the length of an input vector.
        bits: the size of a hash; it may exceed `dim`.
        matrix: a family's name (see `sh_jax.matrices`), or a matrix that is already drawn.
        pipeline: "short" is P·D·x. "extended" is P·D·H·R·x, with x padded by zeros to a power of
            two, which is then P's width. "bare" is P·x, for ablations.
        **options: the family's options.
    """
    matrix_key, signs_key, mix_key = jax.random.split(checks.as_key(key), 3)
    dim = checks.as_int("dim", dim, high=limits.DIMENSION)
    shape = (checks.as_int("bits", bits, high=limits.BITS), width_of(dim, pipeline))
    if not isinstance(matrix, Matrix):
        matrix = _draw_matrix(matrix_key, matrix, shape, options)
    elif options:
        raise InputError(f"Options {sorted(options)} cannot apply to a matrix already drawn.")
    elif matrix.shape != shape:
        raise InputError(
            f"The {pipeline} pipeline from dim={dim} to bits={bits} needs a matrix of shape "
            f"{shape}, got {matrix.shape}."
        )
    signs = None if pipeline == "bare" else draw_signs(signs_key, shape[1:])
    mix = draw_signs(mix_key, (dim,)) if pipeline == "extended" else None
    return Hasher(matrix, dim, pipeline, signs, mix)


def _draw_matrix(key: jax.Array, name: str, shape: tuple[int, int], options: dict) -> Matrix:
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("matrix", name, FAMILIES)
    known = list(inspect.signature(FAMILIES[name]).parameters)[2:]
    for option in options:
        if option not in known:
            raise unknown(f"{name} option", option, known)
    return FAMILIES[name](key, shape, **options)

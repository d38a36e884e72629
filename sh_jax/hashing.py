"""The hashing pipelines of Choromanska et al., "Binary embeddings with structured hashed
projections" (ICML 2016): x -> phi(P·D·x), or phi(P·D·H·R·x).

P is a matrix from `sh_jax.matrices`, D and R are diagonals of random signs, H is the Hadamard
transform, and phi is the sign unless another function is given. Two vectors at an angle theta then
differ in about theta / pi of their bits.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from sh_jax import checks, limits
from sh_jax.checks import Array
from sh_jax.errors import InputError, InputTypeError
from sh_jax.kernels.flat import STATIC
from sh_jax.kernels.host_hasher import DEFAULT_MATRIX, HostHasher, width_of
from sh_jax.kernels.host_hasher import PIPELINES as PIPELINES
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.xla import dispatch, host
from sh_jax.kernels.xla.hadamard import hadamard
from sh_jax.matrices import Matrix, registry
from sh_jax.matrices.base import LinearMap, draw_signs
from sh_jax.matrices.built_in import BuiltIn
from sh_jax.matrices.function import before_matrix, without_key_type
from sh_jax.matrices.hadamard_products import HadamardProduct
from sh_jax.matrices.permuted import Permuted
from sh_jax.matrices.registry import Options
from sh_jax.matrices.shifted import Shifted
from sh_jax.matrices.unstructured import Given, Independent, Summed, from_array

_BUILT_IN: dict[str, type[BuiltIn]] = {
    kind.layout: kind for kind in (Independent, Shifted, Permuted, Summed, Given, HadamardProduct)
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hasher(LinearMap):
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

    @property
    def column_signs(self) -> jax.Array | None:
        """The diagonal of D, as int8: one sign for each column of P. None in the bare pipeline."""
        return self._signs

    @property
    def mix_signs(self) -> jax.Array | None:
        """The diagonal of R, as (dim,) int8. None unless the pipeline is the extended one."""
        return self._mix

    @property
    def is_batch(self) -> bool:
        """Whether this is a stack of hashers, as `jax.vmap` over keys returns."""
        return self.matrix.is_batch or (self._signs is not None and self._signs.ndim != 1)

    def project(self, x: ArrayLike) -> jax.Array:
        """(..., dim) -> (..., bits) float32: the projection, before any sign is taken."""
        return self._map(x, packed=False)

    def encode(self, x: ArrayLike) -> jax.Array:
        """(..., dim) -> (..., ceil(bits / 8)) uint8: `np.packbits(project(x) >= 0, axis=-1)`."""
        return self._map(x, packed=True)

    def __call__(
        self, x: ArrayLike, phi: Callable[[jax.Array], jax.Array] | None = None
    ) -> jax.Array:
        """(..., dim) -> (..., bits): `phi(project(x))`; by default +1 where it is >= 0, else -1."""
        if phi is not None:
            return phi(self.project(x))
        vectors = checks.as_vectors("x", x, self.dim)
        on_device = functools.partial(_run, self, packed=True)
        return host.map_signs(on_device, vectors, self.bits, on_host=self.host_projection)

    def dense(self) -> jax.Array:
        """The whole linear map, as (bits, dim) float32."""
        entries = self.matrix.dense()
        if self._signs is not None:
            entries = entries * self._signs[None]
        if self._mix is not None:
            entries = hadamard(entries)[:, : self.dim] * self._mix[None]
        return entries

    def same_map(self, other: "Hasher") -> bool:
        """Whether both have the same settings and drawn values, and so give the same codes."""
        if jax.tree.structure(self) != jax.tree.structure(other):  # type: ignore[operator]
            return False
        return all(map(_equal, jax.tree.leaves(self), jax.tree.leaves(other)))

    def __repr__(self) -> str:
        return (
            f"Hasher(dim={self.dim}, bits={self.bits}, matrix={self.matrix.family!r}, "
            f"pipeline={self.pipeline!r})"
        )

    def _map(self, x: ArrayLike, packed: bool) -> jax.Array:
        vectors = checks.as_vectors("x", x, self.dim)
        on_device = functools.partial(_run, self, packed=packed)
        return host.map_vectors(on_device, vectors, signs_only=packed, on_host=self.host_projection)

    def _prepare(self) -> HostProjection | None:
        return self.matrix.prepare_on_host(self._signs, self._mix)


@dispatch.compiled("packed")
def _run(hasher: Hasher, x: Array, packed: bool) -> jax.Array:
    if hasher.is_batch:
        raise InputError("This is a batch of hashers; apply it under jax.vmap.")
    return hasher.matrix.multiply(x, hasher.column_signs, hasher.mix_signs, packed)


def _equal(first: jax.Array, second: jax.Array) -> bool:
    return np.array_equal(without_key_type(first), without_key_type(second))


def to_host(hasher: Hasher) -> HostHasher | None:
    """The same map as NumPy arrays, or None if its matrix is given by a function."""
    if not isinstance(hasher.matrix, BuiltIn):
        return None
    signs, mix = jax.tree.map(np.asarray, (hasher.column_signs, hasher.mix_signs))
    return HostHasher(hasher.matrix.to_host(), hasher.dim, hasher.pipeline, signs, mix)


def from_host(hasher: HostHasher) -> Hasher:
    """What `to_host` was given. This compiles nothing."""
    matrix = _BUILT_IN[hasher.matrix.name].from_host(hasher.matrix)
    signs, mix = jax.tree.map(jax.device_put, (hasher.column_signs, hasher.mix_signs))
    return Hasher(matrix, hasher.dim, hasher.pipeline, signs, mix)


def make_hasher(
    key: jax.Array,
    dim: int,
    bits: int,
    matrix: str | Matrix | ArrayLike = DEFAULT_MATRIX,
    pipeline: str = "short",
    **options: object,
) -> Hasher:
    """Draws a hasher. A pure function of the key, so it works under `jit` and `vmap`.

    Args:
        key: a JAX PRNG key.
        dim: the length of an input vector.
        bits: the size of a hash; it may exceed `dim`.
        matrix: P, as the name of a built-in or registered family (see `sh_jax.matrices`), a
            `Matrix` that is already drawn, or a (bits, width) array.
        pipeline: "short" is P·D·x. "extended" is P·D·H·R·x, with x padded by zeros to a power of
            two, which is then P's width. "bare" is P·x, for ablations.
        **options: the family's options. A family that is fitted to `data`, of shape (rows, dim),
            gets those rows as P will meet them: after D, H and R.

    Examples:
        >>> make_hasher(jax.random.key(0), dim=100, bits=16, matrix="bin_circ", block=2)
        Hasher(dim=100, bits=16, matrix='bin_circ', pipeline='short')
    """
    dispatch.check_not_forked()
    matrix_key, signs_key, mix_key = jax.random.split(checks.as_key(key), 3)
    dim = checks.as_int("dim", dim, high=limits.DIMENSION)
    shape = (checks.as_int("bits", bits, high=limits.BITS), width_of(dim, pipeline))
    signs = None if pipeline == "bare" else draw_signs(signs_key, shape[1:])
    mix = draw_signs(mix_key, (dim,)) if pipeline == "extended" else None
    is_fitted = isinstance(matrix, str) and "data" in options and registry.takes_data(matrix)
    if is_fitted and registry.is_data(options["data"], dim):
        rows = jax.numpy.asarray(checks.as_vectors("data", options["data"]))
        options["data"] = before_matrix(rows, signs, mix)
    matrix = _as_matrix(matrix, matrix_key, shape, options)
    if matrix.shape != shape:
        raise InputError(
            f"The {pipeline} pipeline from dim={dim} to bits={bits} needs a matrix of shape "
            f"{shape}, got {matrix.shape}."
        )
    return Hasher(matrix, dim, pipeline, signs, mix)


def _as_matrix(
    matrix: str | Matrix | ArrayLike, key: jax.Array, shape: tuple[int, int], options: Options
) -> Matrix:
    if isinstance(matrix, str):
        return registry.draw(matrix, key, shape, options)
    if not isinstance(matrix, Matrix | list | tuple) and not hasattr(matrix, "shape"):
        advice = " Give a family a name with matrices.register." if callable(matrix) else ""
        raise InputTypeError(
            f"matrix must be a family's name, a Matrix or an array, got {matrix!r}.{advice}"
        )
    if options:
        raise InputError(f"Options {sorted(options)} cannot apply to a matrix already drawn.")
    return matrix if isinstance(matrix, Matrix) else from_array(matrix)

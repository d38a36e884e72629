"""The frozen hash layer, as a Flax module."""

from collections.abc import Callable, Mapping

import flax.linen
import jax
import jax.numpy as jnp
from flax.core import FrozenDict
from numpy.typing import ArrayLike

from sh_jax import checks
from sh_jax.errors import InputError
from sh_jax.hashing import DEFAULT_MATRIX, Hasher, make_hasher
from sh_jax.matrices import Matrix

__all__ = ["HashLayer"]


class HashLayer(flax.linen.Module):
    """(..., dim) -> (..., bits): a hasher that is drawn at `init` and never trained.

    Its values are in the "constants" collection, out of an optimiser's reach, and are drawn from
    the "params" key. Gradients reach the input only through a smooth `phi`.

    Attributes:
        bits: the size of a hash.
        matrix: the name of a built-in or registered family.
        pipeline: as for `make_hasher`.
        phi: a pointwise function; by default the sign, as +1 or -1.
        options: the family's options.

    >>> layer = HashLayer(bits=16)
    >>> x = jax.numpy.ones((5, 100))
    >>> layer.apply(layer.init(jax.random.key(0), x), x).shape
    (5, 16)
    """

    bits: int
    matrix: str = DEFAULT_MATRIX
    pipeline: str = "short"
    phi: Callable[[jax.Array], jax.Array] | None = None
    options: Mapping[str, object] = FrozenDict()

    def __call__(self, x: ArrayLike) -> jax.Array:
        """(..., dim) -> (..., bits) float32."""
        return self._hasher(x)(x, self.phi)

    def encode(self, x: ArrayLike) -> jax.Array:
        """(..., dim) -> (..., ceil(bits / 8)) uint8: the signs, packed."""
        return self._hasher(x).encode(x)

    @flax.linen.compact
    def _hasher(self, x: ArrayLike) -> Hasher:
        dim = checks.as_vectors("x", x).shape[-1]

        def draw(key: jax.Array) -> Hasher:
            return make_hasher(key, dim, self.bits, self.matrix, self.pipeline, **self.options)

        def initial_constants() -> dict[str, jax.Array]:
            return self._constants(draw(self.make_rng("params")))

        outline = jax.eval_shape(lambda: draw(jax.random.key(0)))
        stored = self.variable("constants", "hasher", initial_constants).value
        if _shapes(stored) != _shapes(self._constants(outline)):
            raise InputError(
                f"x has {dim} columns, but this HashLayer's constants were drawn for another "
                "input size or other settings."
            )
        slots, structure = self._slots(outline)
        leaves = [stored[name] if _is_kept(slot) else _empty(slot) for name, slot in slots.items()]
        return jax.tree.unflatten(structure, leaves)

    def _constants(self, hasher: Hasher) -> dict[str, jax.Array]:
        """A hasher's values as plain arrays, which every checkpoint format can store."""
        slots, _ = self._slots(hasher)
        return {name: slot for name, slot in slots.items() if _is_kept(slot)}

    def _slots(self, hasher: Hasher) -> tuple[dict[str, jax.Array], jax.tree_util.PyTreeDef]:
        """A hasher's leaves by their names in a checkpoint, where those that are None count too."""
        leaves, structure = jax.tree.flatten(hasher, is_leaf=lambda leaf: leaf is None)
        matrix = self.matrix if isinstance(self.matrix, str | Matrix) else hasher.matrix.family
        prefix = f"{matrix}_{self.pipeline}"
        return {f"{prefix}_{number}": leaf for number, leaf in enumerate(leaves)}, structure


def _is_kept(leaf: jax.Array | None) -> bool:
    """Orbax cannot save an empty array. Older checkpoints hold one, which is ignored."""
    return leaf is not None and leaf.size > 0


def _empty(slot: jax.Array | None) -> jax.Array | None:
    return None if slot is None else jnp.zeros(slot.shape, slot.dtype)


def _shapes(constants: Mapping[str, jax.Array]) -> dict[str, tuple[int, ...]]:
    return {name: leaf.shape for name, leaf in constants.items() if _is_kept(leaf)}

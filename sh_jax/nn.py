"""The frozen hash layer, as a Flax module."""

from collections.abc import Callable, Mapping
from typing import Any

import flax.linen
import jax
from flax.core import FrozenDict

from sh_jax import checks
from sh_jax.errors import InputError
from sh_jax.hashing import DEFAULT_MATRIX, Hasher, make_hasher

__all__ = ["HashLayer"]


class HashLayer(flax.linen.Module):
    """(..., dim) -> (..., bits): a hasher that is drawn at `init` and never trained.

    Its values are in the "constants" collection, out of an optimiser's reach, and are drawn from
    the "params" key. Gradients reach the input only through a smooth `phi`.

    Attributes:
        bits: the size of a hash.
        matrix: a family's name.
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
    options: Mapping[str, Any] = FrozenDict()

    def __call__(self, x: Any) -> jax.Array:
        """(..., dim) -> (..., bits) float32."""
        return self._hasher(x)(x, self.phi)

    def encode(self, x: Any) -> jax.Array:
        """(..., dim) -> (..., ceil(bits / 8)) uint8: the signs, packed."""
        return self._hasher(x).encode(x)

    @flax.linen.compact
    def _hasher(self, x: Any) -> Hasher:
        dim = checks.as_vectors("x", x).shape[-1]

        def draw(key: jax.Array) -> Hasher:
            return make_hasher(key, dim, self.bits, self.matrix, self.pipeline, **self.options)

        def named(hasher: Hasher) -> dict[str, jax.Array]:
            """Plain arrays, which every checkpoint format can store."""
            leaves = enumerate(jax.tree.leaves(hasher))
            return {f"{self.matrix}_{self.pipeline}_{number}": leaf for number, leaf in leaves}

        outline = jax.eval_shape(lambda: draw(jax.random.key(0)))
        wanted = {name: leaf.shape for name, leaf in named(outline).items()}
        stored = self.variable(
            "constants", "hasher", lambda: named(draw(self.make_rng("params")))
        ).value
        if {name: leaf.shape for name, leaf in stored.items()} != wanted:
            raise InputError(
                f"x has {dim} columns, but this HashLayer's constants were drawn for another "
                "input size or other settings."
            )
        return jax.tree.unflatten(jax.tree.structure(outline), [stored[name] for name in wanted])

"""The hash layer, as a Flax module.

Examples:
    >>> import jax
    >>> layer, x = HashLayer(bits=16), jax.numpy.ones((5, 100))
    >>> layer.apply(layer.init(jax.random.key(0), x), x).shape
    (5, 16)
"""

from sh_jax.nn.layer import HashLayer

__all__ = ["HashLayer"]

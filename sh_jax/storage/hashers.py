"""A hasher as JSON fields and named arrays, and back again with every part checked.

Only what takes or gives a `Hasher` imports JAX, so an index with a built-in matrix needs none.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.kernels.host_hasher import HostHasher, width_of
from sh_jax.kernels.layouts import LAYOUTS, Parts, as_shape, check_signs, frozen_copy

if TYPE_CHECKING:
    from sh_jax.hashing import Hasher

Fields = dict[str, Any]

_FUNCTION = "function"  # The layout of a matrix whose code the file cannot hold.


class FamilyError(InputError):
    """A file is sound, but the family that it names is not registered here, or has changed."""


def hasher_version(fields: Fields) -> int:
    """The first version of the format that can hold the matrix which these fields describe."""
    if "matrix" not in fields:
        return 1
    layout = fields["matrix"]["layout"]
    return 2 if layout == _FUNCTION else LAYOUTS[layout].version


def describe_hasher(hasher: "Hasher | HostHasher") -> tuple[Fields, Fields]:
    """The fields and the arrays, or an InputError if they could not bring the hasher back."""
    if isinstance(hasher, HostHasher):
        layout, parts = hasher.matrix.name, hasher.matrix.to_parts()
    else:
        from sh_jax.storage import jax_hashers

        layout, parts = hasher.matrix.layout, jax_hashers.describe_matrix(hasher)
    fields = {
        "kind": "hasher",
        "dim": hasher.dim,
        "pipeline": hasher.pipeline,
        "matrix": {"layout": layout, **parts.fields},
    }
    diagonals = {"d": hasher.column_signs, "r": hasher.mix_signs}
    arrays = {name: np.asarray(signs) for name, signs in diagonals.items() if signs is not None}
    return fields, {**arrays, **parts.arrays}


def read_hasher(fields: Fields, arrays: Fields) -> "HostHasher | Hasher":
    """The map that `describe_hasher` was given: a `Hasher` only if its matrix is a function."""
    parts = Parts(fields["matrix"], arrays)
    layout, family = parts.fields["layout"], parts.fields["family"]
    if not isinstance(family, str):
        raise InputError(f"the family's name is {family!r}.")
    if layout != _FUNCTION and layout not in LAYOUTS:
        raise unknown("matrix layout", layout, [*LAYOUTS, _FUNCTION])
    shape, pipeline = as_shape(parts.fields["shape"]), fields["pipeline"]
    dim = checks.as_int("dim", fields["dim"], high=limits.DIMENSION)
    if shape[1] != width_of(dim, pipeline):
        raise InputError(f"a matrix of shape {shape} for dim={dim}.")
    signs = _signs("D", arrays["d"], shape[1]) if pipeline != "bare" else None
    mix = _signs("R", arrays["r"], dim) if pipeline == "extended" else None
    if layout != _FUNCTION:
        return HostHasher(LAYOUTS[layout].from_parts(parts), dim, pipeline, signs, mix)
    from sh_jax.storage import jax_hashers

    return jax_hashers.function_hasher(parts, dim, pipeline, signs, mix)


def restore_hasher(fields: Fields, arrays: Fields) -> "Hasher":
    """The `Hasher` that was described. Only a matrix given by a function compiles anything."""
    from sh_jax.storage import jax_hashers

    return jax_hashers.as_hasher(read_hasher(fields, arrays))


def _signs(diagonal: str, stored: np.ndarray, length: int) -> np.ndarray:
    check_signs(f"signs of {diagonal}", stored, (length,))
    return frozen_copy(stored)

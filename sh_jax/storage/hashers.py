"""A hasher as JSON fields and named arrays, and back again with every part checked.

No code is ever stored. A matrix that is given by a function is stored as its values and the name of
its family. Loading asks that family for the function, and a fingerprint shows that it is the same.
"""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.hashing import Hasher, width_of
from sh_jax.kernels.flat import aligned_zeros
from sh_jax.matrices import Matrix, registry
from sh_jax.matrices.base import Parts, as_shape, is_traced
from sh_jax.matrices.fingerprint import fingerprint, same_fingerprint
from sh_jax.matrices.function import FunctionMatrix
from sh_jax.matrices.permuted import Permuted
from sh_jax.matrices.pooled import Pooled
from sh_jax.matrices.shifted import Shifted
from sh_jax.matrices.unstructured import Given, Independent, Summed

Fields = dict[str, Any]

_POOLED: dict[str, type[Pooled]] = {
    kind.layout: kind for kind in (Independent, Shifted, Permuted, Summed, Given)
}


class FamilyError(InputError):
    """A file is sound, but the family that it names is not registered here, or has changed."""


def needs_version_2(hasher: Hasher) -> bool:
    """Whether its matrix has a layout that version 1 of the format lacks."""
    return isinstance(hasher.matrix, FunctionMatrix | Given)


def describe_hasher(hasher: Hasher) -> tuple[Fields, Fields]:
    """The fields and the arrays, or an InputError if they could not bring the hasher back."""
    if is_traced(hasher):
        raise InputError("A hasher cannot be saved under jit or vmap.")
    if hasher.is_batch:
        raise InputError(
            "This is a batch of hashers; pick one with jax.tree.map(lambda a: a[i], ...)."
        )
    matrix = hasher.matrix
    parts = _describe_function(matrix) if isinstance(matrix, FunctionMatrix) else matrix.to_parts()
    fields = {
        "kind": "hasher",
        "dim": hasher.dim,
        "pipeline": hasher.pipeline,
        "matrix": {"layout": matrix.layout, **parts.fields},
    }
    diagonals = {"d": hasher.column_signs, "r": hasher.mix_signs}
    arrays = {name: np.asarray(signs) for name, signs in diagonals.items() if signs is not None}
    return fields, {**arrays, **parts.arrays}


def restore_hasher(fields: Fields, arrays: Fields) -> Hasher:
    """What `describe_hasher` was given. Only a matrix given by a function compiles anything."""
    matrix = _restore_matrix(Parts(fields["matrix"], arrays))
    dim = checks.as_int("dim", fields["dim"], high=limits.DIMENSION)
    pipeline = fields["pipeline"]
    if matrix.shape[1] != width_of(dim, pipeline):
        raise InputError(f"a matrix of shape {matrix.shape} for dim={dim}.")
    column_signs = mix_signs = None
    if pipeline != "bare":
        column_signs = arrays["d"]
        _check_signs("signs of D", column_signs, (matrix.shape[1],))
    if pipeline == "extended":
        mix_signs = arrays["r"]
        _check_signs("signs of R", mix_signs, (dim,))
    return jax.tree.map(_on_device, Hasher(matrix, dim, pipeline, column_signs, mix_signs))


def _restore_matrix(parts: Parts) -> Matrix:
    layout, family = parts.fields["layout"], parts.fields["family"]
    if not isinstance(family, str):
        raise InputError(f"the family's name is {family!r}.")
    if layout == FunctionMatrix.layout:
        return _restore_function(parts)
    if layout not in _POOLED:
        raise unknown("matrix layout", layout, [*_POOLED, FunctionMatrix.layout])
    matrix = _POOLED[layout].from_parts(parts)
    checks.check_finite("values", parts.arrays["values"])
    _check_signs("pool signs", parts.arrays["signs"], parts.arrays["signs"].shape)
    if layout == Summed.layout and parts.arrays["sets"].min() < -1:
        raise InputError("a set points outside its pool.")
    return matrix


def _check_signs(name: str, signs: checks.Array, shape: tuple[int, ...]) -> None:
    checks.check_layout(name, signs, shape, "int8")
    if (np.abs(signs) != 1).any():
        raise InputError(f"the {name} are not all +1 or -1.")


def _on_device(leaf: checks.Array) -> jax.Array:
    """A copy that outlives the file. JAX takes aligned memory as it is, with no program."""
    if isinstance(leaf, jax.Array):
        return leaf
    copy = aligned_zeros(leaf.shape, leaf.dtype)
    copy[...] = leaf
    return jax.device_put(copy)


def _describe_function(matrix: FunctionMatrix) -> Parts:
    refusal = f"{matrix} cannot be saved, since a file never holds code"
    otherwise = "Or save its entries: pass matrix.dense() to make_hasher, with the same key."
    if matrix.options is None:
        raise InputError(
            f"{refusal}. Register its family with matrices.register and draw it by that name, with "
            f"options that JSON can hold. {otherwise}"
        )
    fields, arrays = matrix.to_parts()
    recipe = {"options": json.loads(matrix.options), "fingerprint": fingerprint(matrix)}
    parts = Parts({**fields, **recipe}, arrays)
    try:
        _restore_function(parts)
    except FamilyError:
        raise InputError(
            f"{refusal}, and the registered family {matrix.family!r} does not give its function "
            "again. Either the family has changed since, or its apply uses something drawn that "
            f"is not in values. {otherwise}"
        ) from None
    return parts


def _restore_function(parts: Parts) -> FunctionMatrix:
    name, shape = parts.fields["family"], as_shape(parts.fields["shape"])
    stored_fingerprint = parts.fields["fingerprint"]
    options = _with_tuples(parts.fields["options"])
    if not isinstance(options, Mapping) or not all(type(v) is float for v in stored_fingerprint):
        raise InputError(f"the options or the fingerprint of the family {name!r} are not valid.")
    if name not in registry.names():
        raise FamilyError(
            f"it needs the matrix family {name!r}, whose code a file never holds. Call "
            f"sh_jax.matrices.register({name!r}, ...) before loading it."
        )
    changed = (
        f"the family that is registered as {name!r} is not the one that it was saved with. "
        "Register that definition again."
    )
    try:
        fresh = registry.draw(name, jax.random.key(0), shape, options)
    except InputError as error:
        raise FamilyError(f"{changed} ({error})") from error
    if not isinstance(fresh, FunctionMatrix):
        raise FamilyError(changed)
    if fresh.to_parts().fields["values"] != parts.fields["values"]:
        raise FamilyError(changed)
    matrix = fresh.with_values_of(parts)
    if not same_fingerprint(stored_fingerprint, fingerprint(matrix)):
        raise FamilyError(changed)
    return matrix


def _with_tuples(value: object) -> object:
    """A JSON value with tuples for its lists, since an option is more often a tuple."""
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value

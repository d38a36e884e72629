"""The side of saving and loading a hasher that needs JAX.

No code is ever stored. A matrix that is given by a function is stored as its values and the name of
its family. Loading asks that family for the function, and a fingerprint shows that it is the same.
"""

import json
from collections.abc import Mapping

import jax
import numpy as np

from sh_jax.errors import InputError
from sh_jax.hashing import Hasher, from_host
from sh_jax.kernels.host_hasher import HostHasher
from sh_jax.kernels.layouts import Parts, as_shape
from sh_jax.matrices import registry
from sh_jax.matrices.base import is_traced
from sh_jax.matrices.fingerprint import fingerprint, same_fingerprint
from sh_jax.matrices.function import FunctionMatrix
from sh_jax.storage.hashers import FamilyError


def describe_matrix(hasher: Hasher) -> Parts:
    """The parts of a hasher's matrix, or an InputError if they could not bring it back."""
    if is_traced(hasher):
        raise InputError("A hasher cannot be saved under jit or vmap.")
    if hasher.is_batch:
        raise InputError(
            "This is a batch of hashers; pick one with jax.tree.map(lambda a: a[i], ...)."
        )
    matrix = hasher.matrix
    return _describe_function(matrix) if isinstance(matrix, FunctionMatrix) else matrix.to_parts()


def function_hasher(
    parts: Parts, dim: int, pipeline: str, signs: np.ndarray | None, mix: np.ndarray | None
) -> Hasher:
    """The hasher whose matrix is the registered function with these stored values."""
    diagonals = jax.tree.map(jax.device_put, (signs, mix))
    return Hasher(_restore_function(parts), dim, pipeline, *diagonals)


def as_hasher(hasher: Hasher | HostHasher) -> Hasher:
    """Either kind as a `Hasher`."""
    return from_host(hasher) if isinstance(hasher, HostHasher) else hasher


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
    if not registry.is_registered(name):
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

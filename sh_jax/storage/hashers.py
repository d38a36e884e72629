"""A hasher as JSON fields and named arrays, and back again with every part checked."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.hashing import Hasher, width_of
from sh_jax.matrices import Matrix
from sh_jax.matrices.base import as_shape
from sh_jax.matrices.permuted import Permuted
from sh_jax.matrices.shifted import Shifted
from sh_jax.matrices.unstructured import Independent, Summed

Fields = dict[str, Any]

# These names, and those of the classes' fields, are part of the format.
_LAYOUTS: dict[str, type[Matrix]] = {
    "independent": Independent,
    "shifted": Shifted,
    "permuted": Permuted,
    "summed": Summed,
}


def describe_hasher(hasher: Hasher) -> tuple[Fields, Fields]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(hasher)):
        raise InputError("A hasher cannot be saved under jit or vmap.")
    if hasher.matrix._values.ndim != 2:
        raise InputError(
            "This is a batch of hashers; pick one with jax.tree.map(lambda a: a[i], ...)."
        )
    matrix: Fields = {"layout": next(k for k, v in _LAYOUTS.items() if type(hasher.matrix) is v)}
    arrays = {"d": hasher._signs, "r": hasher._mix}
    for field in dataclasses.fields(hasher.matrix):
        target = matrix if field.metadata.get("static") else arrays
        target[field.name.lstrip("_")] = getattr(hasher.matrix, field.name)
    fields = {"kind": "hasher", "dim": hasher.dim, "pipeline": hasher.pipeline, "matrix": matrix}
    return fields, {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def restore_hasher(fields: Fields, arrays: Fields) -> Hasher:
    described = {**fields["matrix"], "shape": as_shape(fields["matrix"]["shape"])}
    if described["layout"] not in _LAYOUTS or not isinstance(described["family"], str):
        raise unknown("matrix layout", described["layout"], _LAYOUTS)
    layout = _LAYOUTS[described["layout"]]
    parts = (
        (described if field.metadata.get("static") else arrays)[field.name.lstrip("_")]
        for field in dataclasses.fields(layout)
    )
    matrix = layout(*parts)
    matrix._check()
    dim, pipeline = checks.as_int("dim", fields["dim"], high=limits.DIMENSION), fields["pipeline"]
    if matrix.shape[1] != width_of(dim, pipeline):
        raise InputError(f"a matrix of shape {matrix.shape} for dim={dim}.")
    signs = None if pipeline == "bare" else arrays["d"]
    mix = arrays["r"] if pipeline == "extended" else None
    for name, array, size in (("D", signs, matrix.shape[1]), ("R", mix, dim)):
        if array is not None:
            checks.check_layout(f"signs of {name}", array, (size,), "int8")
    return jax.tree.map(jnp.array, Hasher(matrix, dim, pipeline, signs, mix))

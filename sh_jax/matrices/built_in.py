"""Matrices in one of the layouts that the kernels multiply by."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax.checks import Array
from sh_jax.kernels import host_hasher
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.layouts import LAYOUTS, Layout, Parts
from sh_jax.kernels.xla import operators
from sh_jax.kernels.xla.project import project
from sh_jax.matrices.base import Matrix


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BuiltIn(Matrix):
    """The pytree of a `Layout`: it has the same fields, some of them with a leading underscore."""

    _values: jax.Array

    def settings(self) -> dict[str, Any]:
        """The numbers that arrange its arrays, besides its shape."""
        own = (f for f in dataclasses.fields(self) if f.name not in ("family", "shape"))
        return {f.name.lstrip("_"): getattr(self, f.name) for f in own if f.metadata.get("static")}

    def to_layout(self) -> Layout:
        """Its layout, holding its own arrays. Values of another precision become float32."""
        fields = {f.name.lstrip("_"): getattr(self, f.name) for f in dataclasses.fields(self)}
        if self._values.dtype != np.float32:
            fields["values"] = self._values.astype(np.float32)
        return LAYOUTS[self.layout](**fields)

    def to_host(self) -> Layout:
        """Its layout, holding NumPy arrays. This compiles nothing."""
        return jax.tree.map(np.asarray, self).to_layout()

    @classmethod
    def from_host(cls, layout: Layout) -> Self:
        """What `to_host` was called on. This compiles nothing."""

        def field_value(name: str) -> Any:
            value = getattr(layout, name.lstrip("_"))
            if not isinstance(value, np.ndarray):
                return value
            return jax.device_put(value) if value.size else None

        return cls(**{field.name: field_value(field.name) for field in dataclasses.fields(cls)})

    def operator(self) -> operators.Operator:
        """The form in which the XLA kernels take this matrix."""
        return operators.from_form(self.to_layout().form(jnp))

    def pool_signs(self, signs: Array | None = None) -> jax.Array:
        """(pools, n) float32: each pool's column signs, times the (n,) `signs` if given."""
        return self.to_layout().pool_signs(signs, jnp)

    def multiply(self, x: Array, signs: Array | None, mix: Array | None, packed: bool) -> jax.Array:
        float_mix = None if mix is None else jnp.asarray(mix, jnp.float32)
        return project(x, self.operator(), self.pool_signs(signs), float_mix, packed)

    def prepare_on_host(self, signs: Array | None, mix: Array | None) -> HostProjection:
        return host_hasher.prepare(self.to_host(), *jax.tree.map(np.asarray, (signs, mix)))

    def to_parts(self) -> Parts:
        return self.to_host().to_parts()

    def _entries(self) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            return self.operator().dense(self.pool_signs())

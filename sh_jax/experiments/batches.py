"""How a network's examples lie in memory: a table with a row for each, from which batches come."""

import dataclasses

import jax
import jax.numpy as jnp

from sh_jax.kernels.xla.scan import signs_of

_LANES = 128
_ROWS_AT_ONCE = 2000  # While they are packed, each of their bits takes several bytes.


@dataclasses.dataclass(frozen=True)
class PlainRows:
    """A row is the inputs: `bits` signs as int8, or a vector if `bits` is 0. Labels lie apart."""

    bits: int
    classes: int

    @property
    def bytes_per_row(self) -> int:
        """What a job needs for an example, while its table is made and used."""
        return 3 * self.bits

    def table(self, codes: jax.Array, labels: jax.Array) -> jax.Array:
        """The table for (rows, bytes) codes."""
        return signs_of(codes)[:, : self.bits]

    def inputs(self, rows: jax.Array) -> jax.Array:
        """Some rows of the table -> (batch, inputs)."""
        return rows

    def targets(self, rows: jax.Array, labels: jax.Array) -> jax.Array:
        """Some rows of the table and their labels -> (classes, batch), one-hot."""
        return jax.nn.one_hot(labels, self.classes, axis=0, dtype=jnp.float32)


@dataclasses.dataclass(frozen=True)
class PackedRows(PlainRows):
    """A row is the hash and then the one-hot label, as bits, in a multiple of 128 bytes.

    This suits a TPU. It takes as long to fetch a label as a row, and it would pad shorter rows in a
    copy at the start of every epoch. Bit p of the row's bytes holds its p-th stretch of bits, so
    unpacking moves nothing sideways.
    """

    @property
    def bytes_per_row(self) -> int:
        return 2 * self._row_bytes + self.bits // 8

    def table(self, codes: jax.Array, labels: jax.Array) -> jax.Array:
        def pack(example: tuple[jax.Array, jax.Array]) -> jax.Array:
            code, label = example
            one_hot = jnp.arange(self.classes) == label
            flags = jnp.concatenate([signs_of(code)[: self.bits] > 0, one_hot])
            flags = jnp.pad(flags, (0, self._planes * self._row_bytes - len(flags)))
            planes = jnp.split(flags.astype(jnp.uint8), self._planes)
            return sum((plane << place for place, plane in enumerate(planes)), jnp.uint8(0))

        return jax.lax.map(pack, (codes, labels), batch_size=min(len(labels), _ROWS_AT_ONCE))

    def inputs(self, rows: jax.Array) -> jax.Array:
        signs = jnp.where(self._unpack(rows)[:, : self.bits], 1, -1)
        return signs.astype(jnp.bfloat16)  # Which is exact, and halves the work of a product.

    def targets(self, rows: jax.Array, labels: jax.Array) -> jax.Array:
        return self._unpack(rows)[:, self.bits : self.bits + self.classes].T.astype(jnp.float32)

    @property
    def _row_bytes(self) -> int:
        return -(-(self.bits + self.classes) // (8 * _LANES)) * _LANES

    @property
    def _planes(self) -> int:
        return -(-(self.bits + self.classes) // self._row_bytes)

    def _unpack(self, rows: jax.Array) -> jax.Array:
        return jnp.concatenate([rows & (1 << place) > 0 for place in range(self._planes)], axis=1)

"""Where a network's batches come from: a table with a row for each example, and a random order."""

import dataclasses

import jax
import jax.numpy as jnp

from sh_jax.kernels.xla.scan import signs_of

_SHUFFLE_ROUNDS = 48
_LANES = 128
_ROWS_AT_ONCE = 2000  # While they are packed, each of their bits takes several bytes.


@dataclasses.dataclass(frozen=True)
class FloatRows:
    """A row is `bits` float32 values, or a raw vector if `bits` is 0. Labels lie apart."""

    bits: int
    classes: int

    @property
    def bytes_per_row(self) -> int:
        """What a job needs for an example, while its table is made and used."""
        return 16 * self.bits

    def table(self, hashes: jax.Array, labels: jax.Array) -> jax.Array:
        """The table for what `hashers.hashes` gives."""
        return hashes

    def inputs(self, rows: jax.Array) -> jax.Array:
        """Some rows of the table -> (batch, inputs)."""
        return rows.astype(jnp.float32)

    def targets(self, rows: jax.Array, labels: jax.Array) -> jax.Array:
        """Some rows of the table and their labels -> (classes, batch), one-hot."""
        return jax.nn.one_hot(labels, self.classes, axis=0, dtype=jnp.float32)


@dataclasses.dataclass(frozen=True)
class SignRows(FloatRows):
    """A row is `bits` signs, as int8."""

    @property
    def bytes_per_row(self) -> int:
        return 3 * self.bits

    def table(self, hashes: jax.Array, labels: jax.Array) -> jax.Array:
        return signs_of(hashes)[:, : self.bits]


@dataclasses.dataclass(frozen=True)
class PackedRows(FloatRows):
    """A row is the hash and then the one-hot label, as bits, in a multiple of 128 bytes.

    This suits a TPU. It takes as long to fetch a label as a row, and it would pad shorter rows in a
    copy at the start of every epoch. Bit p of the row's bytes holds its p-th stretch of bits, so
    unpacking moves nothing sideways.
    """

    @property
    def bytes_per_row(self) -> int:
        return 2 * self._row_bytes + self.bits // 8

    def table(self, hashes: jax.Array, labels: jax.Array) -> jax.Array:
        def pack(example: tuple[jax.Array, jax.Array]) -> jax.Array:
            code, label = example
            one_hot = jnp.arange(self.classes) == label
            flags = jnp.concatenate([signs_of(code)[: self.bits] > 0, one_hot])
            flags = jnp.pad(flags, (0, self._planes * self._row_bytes - len(flags)))
            planes = jnp.split(flags.astype(jnp.uint8), self._planes)
            return sum((plane << place for place, plane in enumerate(planes)), jnp.uint8(0))

        return jax.lax.map(pack, (hashes, labels), batch_size=min(len(labels), _ROWS_AT_ONCE))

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


def shuffled(key: jax.Array, count: int) -> jax.Array:
    """A random order of range(count), by swap-or-not (Hoang, Morris and Rogaway, 2012).

    `jax.random.permutation` sorts, which on a CPU takes as long as a small network's epoch.
    """

    def swap_or_not(x: jax.Array, words: jax.Array) -> tuple[jax.Array, None]:
        pivot = words[0] % count
        partner = jnp.where(x > pivot, pivot + count - x, pivot - x)
        coin = (jnp.maximum(x, partner) ^ words[1]) * jnp.uint32(0x9E3779B1)
        coin = (coin ^ coin >> 15) * (words[2] | 1)
        return jnp.where(coin >> 31, partner, x), None

    words = jax.random.bits(key, (_SHUFFLE_ROUNDS, 3), jnp.uint32)
    order, _ = jax.lax.scan(swap_or_not, jnp.arange(count, dtype=jnp.uint32), words)
    return order.astype(jnp.int32)

"""The forms in which the kernels take a matrix, each with its XLA product.

A matrix is a stack of pools: `rows_per_pool` rows come from each row of `values`. A TPU is some
hundred times slower at gathering single values than at moving blocks, so it has its own branches.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from sh_jax.kernels.flat import STATIC
from sh_jax.kernels.forms import Form, Method, hadamard_factors
from sh_jax.kernels.xla import platforms, shifts
from sh_jax.kernels.xla.hadamard import hadamard_xla
from sh_jax.kernels.xla.platforms import Platform
from sh_jax.kernels.xla.shifts import Shifts

_ONE_HOT_BLOCKS = 2048  # With more, a TPU fetches a block sooner than it compares with them all.


@dataclasses.dataclass(frozen=True)
class Operator:
    """Rows that can be produced a few at a time. The fields are those of a `Form`."""

    method: ClassVar[Method] = Method.WINDOWS

    values: jax.Array  # (pools, length)
    starts: jax.Array  # (bits, segments)
    width: int = dataclasses.field(metadata=STATIC)
    rows_per_pool: int = dataclasses.field(metadata=STATIC)

    def columns(self, starts: jax.Array) -> jax.Array:
        """Where rows with these (..., segments) starts find their (..., width) entries."""
        return (starts.astype(jnp.int32) + jnp.arange(self.width)) % self.values.shape[1]

    def entries(self, platform: Platform, rows: jax.Array, signs: jax.Array) -> jax.Array:
        """(count,) row numbers -> (count, width), times their pool's (pools, width) signs."""
        pool = rows // self.rows_per_pool
        return self.values[pool[:, None], self.columns(self.starts[rows])] * signs[pool]

    def dense(self, signs: jax.Array) -> jax.Array:
        """All the (bits, width) entries."""
        return platforms.specialise(self._dense, signs)

    def multiply(self, x: jax.Array, signs: jax.Array) -> jax.Array:
        """(count, width) -> (count, bits)."""
        return platforms.specialise(self._multiply, x, signs)

    def _dense(self, platform: Platform, signs: jax.Array) -> jax.Array:
        return self.entries(platform, jnp.arange(len(self.starts)), signs)

    def _multiply(self, platform: Platform, x: jax.Array, signs: jax.Array) -> jax.Array:
        """A tile of rows at a time."""
        bits = len(self.starts)
        tiles = -(-bits // max(1, platform.block_values // self.width))
        size = -(-bits // tiles)

        def product(first: jax.Array | int) -> jax.Array:
            rows = jnp.minimum(first + jnp.arange(size), bits - 1)
            return jnp.matmul(x, self.entries(platform, rows, signs).T, precision="highest")

        if tiles == 1:
            return product(0)
        # Without the checkpoint, a gradient would keep every tile: the dense matrix.
        y = jax.lax.map(jax.checkpoint(product), jnp.arange(tiles) * size)
        return y.swapaxes(0, 1).reshape(len(x), tiles * size)[:, :bits]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table(Operator):
    """Rows that follow one another in a single pool: a dense matrix."""

    def dense(self, signs: jax.Array) -> jax.Array:
        return self.values.reshape(-1, self.width) * signs

    def multiply(self, x: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.matmul(x * signs, self.values.reshape(-1, self.width).T, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Windows(Operator):
    """Row i is `values[pool, starts[i] : starts[i] + width]`. `shifts` is the rule of `starts`."""

    shifts: Shifts = dataclasses.field(metadata=STATIC)

    def _dense(self, platform: Platform, signs: jax.Array) -> jax.Array:
        if not platform.matmuls_only:
            return super()._dense(platform, signs)
        return shifts.dense(self.values, signs, self.shifts, self.rows_per_pool, len(self.starts))

    def _multiply(self, platform: Platform, x: jax.Array, signs: jax.Array) -> jax.Array:
        if not platform.matmuls_only:
            return super()._multiply(platform, x, signs)
        bits = len(self.starts)
        return shifts.multiply(x, self.values, signs, self.shifts, self.rows_per_pool, bits)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Windows):
    """Windows that wrap around, so that one cyclic convolution yields them all."""

    method: ClassVar[Method] = Method.CONVOLUTION

    def _multiply(self, platform: Platform, x: jax.Array, signs: jax.Array) -> jax.Array:
        pools, length = self.values.shape
        most_entries = min(platform.fft_cost * pools * length, platform.block_values)
        if platform.matmuls_only or len(self.starts) * self.width <= most_entries:
            return super()._multiply(platform, x, signs)
        spectra = jnp.fft.rfft(self.values)
        pool = jnp.arange(len(self.starts)) // self.rows_per_pool
        picks = pool * length + self.starts[:, 0].astype(jnp.int32)

        def correlate(vector: jax.Array) -> jax.Array:
            spectrum = jnp.fft.rfft(vector * signs, length)
            return jnp.fft.irfft(spectra * spectrum.conj(), length).reshape(-1)[picks]

        batch = max(1, platform.block_values // (pools * length))
        if len(x) <= batch:
            return jax.vmap(correlate)(x)
        return jax.lax.map(correlate, x, batch_size=batch)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks(Operator):
    """Row i is the blocks of its pool in the order `starts[i]`. The last block may be short."""

    method: ClassVar[Method] = Method.BLOCKS

    block: int = dataclasses.field(metadata=STATIC)

    def columns(self, starts: jax.Array) -> jax.Array:
        order = starts.astype(jnp.int32)
        missing = -self.width % self.block
        short_slot = jnp.argmax(order, axis=-1, keepdims=True)
        column = jnp.arange(self.width)
        # Pretend that the short block is whole, and step over what it lacks.
        padded = column + missing * (column >= (short_slot + 1) * self.block - missing)
        slots = jnp.take_along_axis(order, padded // self.block, axis=-1)
        return slots * self.block + padded % self.block

    def entries(self, platform: Platform, rows: jax.Array, signs: jax.Array) -> jax.Array:
        if not platform.matmuls_only:
            return super().entries(platform, rows, signs)
        pools, blocks = len(self.values), self.starts.shape[1]
        missing = -self.width % self.block
        table = jnp.pad(self.values, ((0, 0), (0, missing))).reshape(pools * blocks, self.block)
        order = self.starts[rows].astype(jnp.int32)
        pool = rows // self.rows_per_pool
        picks = order + pool[:, None] * blocks
        if len(table) <= _ONE_HOT_BLOCKS:
            chosen = jax.nn.one_hot(picks, len(table), dtype=table.dtype)
            picked = jnp.matmul(chosen, table, precision="highest")
        else:
            picked = table[picks]
        entries = picked.reshape(len(rows), blocks * self.block)
        if missing:  # Close the gap behind the short block.
            gap = (jnp.argmax(order, axis=1, keepdims=True) + 1) * self.block - missing
            before_gap = jnp.arange(self.width) < gap
            entries = jnp.where(before_gap, entries[:, : self.width], entries[:, missing:])
        return entries * (signs if pools == 1 else signs[pool])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HadamardRounds(Operator):
    """A pool's rows are a product of diagonals and Hadamard transforms of size `block`."""

    method: ClassVar[Method] = Method.HADAMARD

    block: int = dataclasses.field(metadata=STATIC)

    def dense(self, signs: jax.Array) -> jax.Array:
        """Unit vectors through the transposed product, so that no more rows are made than kept."""
        diagonals, factors, orders = hadamard_factors(self.values, self.starts, self.block)
        rows = jnp.eye(self.rows_per_pool, self.block, dtype=jnp.float32) * factors[:, None]
        for number in reversed(range(diagonals.shape[1])):
            rows = hadamard_xla(rows) * diagonals[:, None, number]
            if number == 1 and orders is not None:
                rows = jax.vmap(_columns)(rows, jnp.argsort(orders))
        rows = rows[..., : self.width] * signs[:, None]
        return rows.reshape(-1, self.width)[: len(self.starts)]

    def multiply(self, x: jax.Array, signs: jax.Array) -> jax.Array:
        diagonals, factors, orders = hadamard_factors(self.values, self.starts, self.block)
        z = jnp.pad(x * signs[:, None], ((0, 0), (0, 0), (0, self.block - self.width)))
        for number in range(diagonals.shape[1]):
            if number == 1 and orders is not None:
                z = jax.vmap(_columns)(z, orders)
            z = hadamard_xla(z * diagonals[:, None, number])
        y = (z * factors[:, None]).swapaxes(0, 1)
        return y.reshape(len(x), factors.size)[:, : len(self.starts)]


def _columns(rows: jax.Array, order: jax.Array) -> jax.Array:
    return rows.at[:, order.astype(jnp.int32)].get(unique_indices=True)


def from_form(form: Form) -> Operator:
    """The operator that multiplies by a form of JAX arrays."""
    common = (form.values, form.starts, form.width, form.rows_per_pool)
    if form.method == Method.HADAMARD:
        return HadamardRounds(*common, form.block)
    if form.method == Method.BLOCKS:
        return Blocks(*common, form.block)
    if form.shifts is None:
        return Table(*common)
    kind = Convolution if form.method == Method.CONVOLUTION else Windows
    return kind(*common, Shifts(*form.shifts))

"""The layouts in which a built-in matrix is held and saved: see docs/reference/formats.md.

Nothing here imports JAX. A layout of NumPy arrays is a whole matrix, which an index can load and
apply. The classes in `sh_jax.matrices` lend their JAX arrays to the same layouts to get a `Form`.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError
from sh_jax.kernels.flat import STATIC, aligned_zeros
from sh_jax.kernels.forms import Form, Method

_MOST_ROUNDS = 16


class Parts(NamedTuple):
    """A matrix taken apart, to be stored."""

    fields: Mapping[str, Any]  # As JSON holds them.
    arrays: Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layout(abc.ABC):
    """A (k, n) matrix as arrays and the numbers that arrange them.

    The names of the fields are part of the saved format. `xp` is `numpy` or `jax.numpy`.
    """

    name: ClassVar[str]
    version: ClassVar[int] = 1  # The first version of the format that has it.

    family: str = dataclasses.field(metadata=STATIC)
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)
    values: Any  # float32, with one pool for each index of its first axis

    @abc.abstractmethod
    def form(self, xp: ModuleType = np) -> Form:
        """The matrix as the kernels take it, apart from `pool_signs`."""

    def pool_signs(self, column_signs: Any = None, xp: ModuleType = np) -> Any:
        """(pools, n) float32: each pool's column signs, times the (n,) `column_signs` if given."""
        signs = self._own_signs(xp)
        return (signs if column_signs is None else signs * column_signs[None]).astype(np.float32)

    def to_parts(self) -> Parts:
        """Everything that it holds."""
        static = (field.name for field in dataclasses.fields(self) if field.metadata.get("static"))
        settings = {name: getattr(self, name) for name in static}
        others = {name: value for name, value in vars(self).items() if name not in settings}
        arrays = {name: np.asarray(value) for name, value in others.items() if value is not None}
        return Parts(settings, arrays)

    @classmethod
    def from_parts(cls, parts: Parts) -> Self:
        """A checked copy of what `to_parts` was called on; InputError if the parts do not fit."""
        settings = {**parts.fields, "shape": as_shape(parts.fields["shape"])}
        arguments = {}
        for field in dataclasses.fields(cls):
            if field.metadata.get("static"):
                arguments[field.name] = settings[field.name]
            elif field.name in parts.arrays or field.default is not None:
                arguments[field.name] = frozen_copy(parts.arrays[field.name])
        layout = cls(**arguments)
        layout._check()
        checks.check_finite("values", layout.values.reshape(len(layout.values), -1))
        return layout

    def same_as(self, other: "Layout") -> bool:
        """Whether both have the same settings and arrays."""
        mine, theirs = self.to_parts(), other.to_parts()
        if (self.name, mine.fields, *mine.arrays) != (other.name, theirs.fields, *theirs.arrays):
            return False
        return all(map(np.array_equal, mine.arrays.values(), theirs.arrays.values()))

    @abc.abstractmethod
    def _check(self) -> None:
        """Raises InputError unless the arrays fit the settings. The C++ relies on it."""

    def _own_signs(self, xp: ModuleType) -> Any:
        return xp.ones((len(self.values), self.shape[1]), np.float32)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled(Layout):
    """Entries that are taken from (pools, pool size) values, in one pattern for every pool."""

    signs: Any  # (pools - 1, n) int8, since the first pool has no signs of its own. May be None.

    def to_parts(self) -> Parts:
        if self.signs is not None:
            return super().to_parts()
        return dataclasses.replace(self, signs=np.zeros((0, self.shape[1]), np.int8)).to_parts()

    def _own_signs(self, xp: ModuleType) -> Any:
        first = xp.ones((1, self.shape[1]), np.float32)
        return first if self.signs is None else xp.concatenate([first, self.signs])

    def _check_pools(self, rows_per_pool: int, pool_size: int) -> None:
        k, n = self.shape
        pools = count_pools(self.shape, checks.as_int("rows per pool", rows_per_pool, high=k))
        checks.check_layout("values", self.values, (pools, pool_size), "float32")
        check_signs("pool signs", self.signs, (pools - 1, n))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Independent(Pooled):
    """Independent entries, row after row."""

    name: ClassVar[str] = "independent"

    def form(self, xp: ModuleType = np) -> Form:
        return _table(self.values, self.shape, xp)

    def _check(self) -> None:
        self._check_pools(self.shape[0], math.prod(self.shape))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Given(Independent):
    """Any entries, row after row."""

    name: ClassVar[str] = "given"
    version: ClassVar[int] = 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summed(Pooled):
    """Entry (i, j) is the sum of the pool over `sets[i, j]`."""

    name: ClassVar[str] = "summed"

    sets: Any  # (k, n, largest set) int32, padded with -1

    def form(self, xp: ModuleType = np) -> Form:
        # Made dense on purpose: the entries take no more room than the sets, and there is no
        # structure here that a product could use.
        terms = xp.where(self.sets >= 0, self.values[0, self.sets], 0)
        return _table(terms.sum(axis=-1), self.shape, xp)

    def _check(self) -> None:
        checks.check_layout("sets", self.sets, (*self.shape, np.shape(self.sets)[-1]), "int32")
        if not self.sets.size or self.sets.min() < -1 or self.sets.max() < 0:
            raise InputError("a set points outside its pool.")
        self._check_pools(self.shape[0], int(self.sets.max()) + 1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Shifted(Pooled):
    """Among a pool's r rows, row i is `g[(j + first - ((i + up) mod r) * step) mod len(g)]`."""

    name: ClassVar[str] = "shifted"

    rows_per_pool: int = dataclasses.field(metadata=STATIC)
    step: int = dataclasses.field(metadata=STATIC)
    up: int = dataclasses.field(metadata=STATIC)
    first: int = dataclasses.field(metadata=STATIC)

    def offsets(self) -> np.ndarray:
        """(k,): the place in its pool of each row's first entry, not yet taken modulo its size."""
        pool, row = np.divmod(np.arange(self.shape[0]), self.rows_per_pool)
        rows = np.minimum(self.rows_per_pool, self.shape[0] - pool * self.rows_per_pool)
        return self.first - (row + self.up) % rows * self.step

    def form(self, xp: ModuleType = np) -> Form:
        n, size = self.shape[1], self.values.shape[1]
        offsets = self.offsets()
        offsets = offsets % size if np.ptp(offsets) >= size else offsets
        # Every row is a window of this stretch of the pool, repeated without end.
        low, stretch = offsets.min(), n + int(np.ptp(offsets))
        length = _transform_length(stretch)
        if size < length and size == _transform_length(size):
            length = size  # The pool is one period, and the transform wraps around just as it does.
        fast = _convolution_pays(self.rows_per_pool, n, length)
        length = length if fast else stretch
        repeats = (1, -(-length // size))
        strip = xp.tile(xp.roll(self.values, -int(low % size), axis=1), repeats)[:, :length]
        starts = xp.asarray(((offsets - low) % length)[:, None].astype(np.uint32))
        method = Method.CONVOLUTION if fast else Method.WINDOWS
        shifts = (size, int(self.first - low) % size, self.step, self.up)
        return Form(method, strip, starts, n, self.rows_per_pool, shifts=shifts)

    def _check(self) -> None:
        k, n = self.shape
        self._check_pools(self.rows_per_pool, n + checks.as_int("first", self.first, 0, k - 1))
        checks.as_int("step", self.step, -n, n)
        checks.as_int("up", self.up, -(2**31), 2**31)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Permuted(Pooled):
    """Row i is the blocks of its pool in the order `orders[i]`."""

    name: ClassVar[str] = "permuted"

    orders: Any  # (k, blocks), in the smallest unsigned type that fits
    rows_per_pool: int = dataclasses.field(metadata=STATIC)
    block: int = dataclasses.field(metadata=STATIC)

    def form(self, xp: ModuleType = np) -> Form:
        n = self.shape[1]
        return Form(Method.BLOCKS, self.values, self.orders, n, self.rows_per_pool, self.block)

    def _check(self) -> None:
        k, n = self.shape
        self._check_pools(self.rows_per_pool, n)
        _check_orders(self.orders, k, -(-n // checks.as_int("block", self.block, high=n)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hadamard(Layout):
    """Each d rows are `sqrt(d) · scales · H·D ··· H·D`, for (pools, rounds, d) diagonals `values`.

    H is the orthonormal Hadamard transform, and the input is padded with zeros to its size d.
    """

    name: ClassVar[str] = "hadamard"
    version: ClassVar[int] = 3

    row_scales: Any = None  # (k,) float32, if the rows have them
    orders: Any = None  # (pools, d) unsigned, if the second round permutes its input

    def form(self, xp: ModuleType = np) -> Form:
        (k, n), (pools, _, size) = self.shape, self.values.shape
        scales = xp.ones(k, np.float32) if self.row_scales is None else self.row_scales
        factors = xp.pad(scales.astype(np.float32) * math.sqrt(size), (0, pools * size - k))
        values = xp.concatenate([self.values, factors.reshape(pools, 1, size)], axis=1)
        if self.orders is None:
            starts = xp.zeros((k, 0), np.uint32)
        else:
            orders = self.orders.astype(np.uint32).reshape(-1)
            starts = xp.pad(orders, (0, -len(orders) % k)).reshape(k, -1)
        return Form(Method.HADAMARD, values.reshape(pools, -1), starts, n, min(k, size), size)

    def _check(self) -> None:
        k, n = self.shape
        size = checks.as_int("the transform's size", self.values.shape[-1], n, limits.DIMENSION)
        if size.bit_count() != 1:
            raise InputError(f"the transform's size is {size}, which is not a power of two.")
        rounds = checks.as_int("the rounds", self.values.shape[-2], high=_MOST_ROUNDS)
        pools = -(-k // size)
        checks.check_layout("values", self.values, (pools, rounds, size), "float32")
        if self.row_scales is not None:
            checks.check_layout("row_scales", self.row_scales, (k,), "float32")
            checks.check_finite("row_scales", self.row_scales[:, None])
        if self.orders is not None:
            _check_orders(self.orders, pools, size)


LAYOUTS: Mapping[str, type[Layout]] = {
    kind.name: kind for kind in (Independent, Shifted, Permuted, Summed, Given, Hadamard)
}


def as_shape(shape: Sequence[int]) -> tuple[int, int]:
    """(k, n), both within the limits."""
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape must be (bits, dim), got {shape!r}.")
    return (
        checks.as_int("bits", shape[0], high=limits.BITS),
        checks.as_int("dim", shape[1], high=limits.DIMENSION),
    )


def count_pools(shape: tuple[int, int], rows_per_pool: int) -> int:
    """How many pools give a matrix its rows."""
    pools = -(-shape[0] // rows_per_pool)
    checks.check_entries(f"The {pools:,} pools of a {shape} matrix", pools * shape[1])
    return pools


def check_signs(name: str, signs: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuses a stored array that is not int8 signs of this shape."""
    checks.check_layout(name, signs, shape, "int8")
    if (np.abs(signs) != 1).any():
        raise InputError(f"the {name} are not all +1 or -1.")


def frozen_copy(array: np.ndarray) -> np.ndarray:
    """A read-only copy, which outlives the file that it came from, and which JAX can share."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    copy.flags.writeable = False
    return copy


def _check_orders(orders: np.ndarray, count: int, length: int) -> None:
    checks.check_layout("orders", orders, (count, length), np.min_scalar_type(length - 1))
    if (np.sort(orders, axis=1) != np.arange(length)).any():
        raise InputError("an order of blocks is not a permutation.")


def _table(entries: Any, shape: tuple[int, int], xp: ModuleType) -> Form:
    k, n = shape
    starts = xp.arange(k, dtype=np.uint32)[:, None] * np.uint32(n)
    return Form(Method.WINDOWS, entries.reshape(1, -1), starts, n, k)


def _transform_length(minimum: int) -> int:
    """The least length >= minimum of the form 2^a * {1, 3, 5, 7}."""
    return min(odd << ((minimum - 1) // odd).bit_length() for odd in (1, 3, 5, 7))


def _convolution_pays(bits: int, width: int, length: int) -> bool:
    """Whether a transform of this length beats multiplying by `bits` rows, whatever the batch."""
    return bits * width > 3.5 * length * math.log2(2 * length)

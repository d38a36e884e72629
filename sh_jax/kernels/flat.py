"""Lends NumPy arrays to the native kernels without a copy.

JAX shares an array's memory only if it starts on a 64-byte boundary, which NumPy's seldom do, and
the copy costs more than hashing or searching. So JAX is given a view that starts at the boundary
before the data, in the same cache line, and the kernel skips the surplus.
"""

import ctypes
import dataclasses
import math

import jax
import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike

from sh_jax.checks import Array
from sh_jax.kernels import dispatch

ALIGNMENT = 64
_WORTH_LENDING = 1 << 18  # Bytes. Each alignment compiles a program of its own.
_WORTH_ALIGNING = 1 << 13
STATIC = {"static": True}  # Marks a dataclass field as part of a pytree's structure, not a leaf.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    """An array of the given shape, held as `values[skip:]`."""

    values: Array
    skip: int = dataclasses.field(metadata=STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, array: "Array | Flat") -> "Flat":
        return array if isinstance(array, Flat) else cls(array.reshape(-1), 0, array.shape)

    def rows(self) -> Array:
        """The array, with its leading axes merged into one."""
        return self.values[self.skip :].reshape(math.prod(self.shape[:-1]), self.shape[-1])


def can_lend(array: Array) -> bool:
    """Whether `lend` avoids a copy."""
    return (
        isinstance(array, np.ndarray)
        and array.nbytes >= _WORTH_LENDING
        and array.flags.c_contiguous
        and array.flags.aligned
        and dispatch.use_native()
    )


def lend(array: Array) -> Array | Flat:
    """`array` in a form that JAX shares. Wait for the result before the array may change."""
    if not can_lend(array):
        return array
    values = np.asarray(array).reshape(-1)
    skip = values.ctypes.data % ALIGNMENT // values.itemsize
    boundary = as_strided(values, (skip + 1,), (-values.itemsize,), writeable=False)[skip:]
    whole = as_strided(boundary, (skip + values.size,), (values.itemsize,), writeable=False)
    return Flat(whole, skip, array.shape)


def address(array: np.ndarray) -> int:
    """Where a C-ordered array's values start, for a kernel that is called through ctypes."""
    try:  # Several times quicker than `array.ctypes`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # It is read-only, or empty.
        return array.ctypes.data


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that JAX can share as they are. Pages take no memory until they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned_view(np.zeros(size + ALIGNMENT, np.uint8), shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Room for a result that JAX can share as it is, unless a copy costs less than aligning."""
    size = math.prod(shape) * dtype.itemsize
    if size <= _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    return _aligned_view(np.empty(size + ALIGNMENT, np.uint8), shape, dtype)


def _aligned_view(memory: np.ndarray, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    return np.ndarray(shape, dtype, memory, -address(memory) % ALIGNMENT)

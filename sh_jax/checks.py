"""Checks of what callers pass in: keys, sizes, vectors and codes. Only `as_key` imports JAX."""

import contextlib
import numbers
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sh_jax import limits
from sh_jax.errors import InputError, InputTypeError, shortened


def is_jax_array(value: object) -> bool:
    """Whether it is a JAX array or tracer, which nothing is before JAX has been imported."""
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


class _AnyArray(type):
    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, np.ndarray) or is_jax_array(value)


if TYPE_CHECKING:
    import jax

    Array: TypeAlias = jax.Array | np.ndarray
else:

    class Array(metaclass=_AnyArray):
        """A NumPy or a JAX array."""


def as_key(key: Any) -> "jax.Array":
    """One typed PRNG key, from a typed or a legacy one."""
    import jax

    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)):
        key = jax.random.wrap_key_data(key)
    elif not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(
        key.dtype, jax.dtypes.prng_key
    ):
        got = repr(key) if np.isscalar(key) else type(key).__name__
        raise InputTypeError(f"key must be a JAX PRNG key, such as jax.random.key(0); got {got}.")
    if key.shape:
        raise InputError(f"key must be a single key, got shape {key.shape}; use jax.vmap for many.")
    return key


def as_int(name: str, value: Any, low: int | None = 1, high: int | None = None) -> int:
    """`value` as a Python integer within [low, high]."""
    number = value if type(value) is int else _other_integer(name, value)
    if low is not None and number < low:
        raise InputError(f"{name} must be at least {low}, got {number}.")
    if high is not None and number > high:
        raise InputError(f"{name} is {number:,}, above the limit of {high:,}.")
    return number


def _other_integer(name: str, value: Any) -> int:
    if is_jax_array(value) and isinstance(value, sys.modules["jax"].core.Tracer):
        raise InputTypeError(f"{name} must be a Python integer; mark it static under jit.")
    if isinstance(value, Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be an integer, got {value!r}.")
    return int(value)


def as_real(name: str, value: Any, low: float, high: float, closed: bool = False) -> float:
    """`value` as a Python float between the bounds, which only a closed range includes."""
    value = value.item() if isinstance(value, Array) and value.ndim == 0 else value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            number = float(value)
            if low < number < high or (closed and number in (low, high)):
                return number
    ends = "from {:g} to {:g}" if closed else "above {:g} and below {:g}"
    raise InputError(f"{name} must be a number {ends.format(low, high)}, got {value!r}.")


def check_entries(what: str, entries: int) -> None:
    """Refuses to allocate a matrix past the limit."""
    if entries > limits.MATRIX_ENTRIES:
        raise InputError(
            f"{what} would hold {entries:,} values, above the limit of {limits.MATRIX_ENTRIES:,}. "
            "Use fewer bits, or apply a circulant or Toeplitz matrix without making it dense."
        )


def as_array(name: str, value: Any) -> Array:
    """A JAX array as it is, and anything else as a NumPy array, without a copy if possible."""
    if is_jax_array(value):
        return value
    if hasattr(value, "tocsr"):
        raise InputTypeError(
            f"{name} is a sparse matrix; call .toarray(), or use sh_jax.sklearn.StructuredHasher."
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked values; fill or drop them first.")
    if hasattr(value, "detach"):  # A torch tensor. NumPy knows neither its gradients nor bfloat16.
        value = value.detach()
        value = value.float() if str(value.dtype) == "torch.bfloat16" else value
    try:
        return np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None


def as_vectors(name: str, value: Any, dim: int | None = None) -> Array:
    """Real vectors of shape (..., dim), in the type that they came in.

    A table's column whose cells are vectors, such as `df["embedding"]`, gives (rows, dim).
    """
    is_plain = type(value) is np.ndarray and value.dtype.kind in "fiub"
    x = value if is_plain else _as_reals(name, value, dim)
    if x.ndim == 0 or (dim is not None and x.shape[-1] != dim):
        raise InputError(f"{name} must have shape (..., {dim or 'dim'}), got {x.shape}.")
    return x


def _as_reals(name: str, value: Any, dim: int | None) -> Array:
    x = as_array(name, value)
    if x.dtype == object:
        x = _from_objects(name, np.asarray(x), dim)
    if not _is_real(x.dtype):
        raise InputTypeError(
            f"{name} must hold real numbers (float, int or bool), got {shortened(x.dtype)}."
        )
    return x


def _is_real(dtype: object) -> bool:
    """bfloat16 and its kin have no kind of their own, but float64 holds their values."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "fiub" or np.can_cast(dtype, np.float64))


def _from_objects(name: str, cells: np.ndarray, dim: int | None) -> np.ndarray:
    """The numbers in an array of Python objects, or the array itself if they are no numbers."""
    is_column = cells.ndim > 0 and cells.shape[1:] in ((), (1,))
    if is_column and not cells.size:
        return np.zeros((0, dim or 0), np.float32)
    if all(isinstance(cell, numbers.Real | np.bool_) for cell in cells.flat):
        return cells.astype(np.float64)  # What a DataFrame with mixed or nullable columns gives.
    if is_column and any(_is_sequence(cell) for cell in cells.flat):
        return _stacked(name, cells.ravel())
    return cells


def _is_sequence(cell: object) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def _stacked(name: str, cells: np.ndarray) -> np.ndarray:
    """(rows, dim), from cells of shape (dim,) or (1, dim)."""
    vectors: list[np.ndarray] = []
    for row, cell in enumerate(cells):
        where = f"{name}: row {row}"
        if not _is_sequence(cell):
            raise InputError(f"{where} holds {shortened(repr(cell))}, not a vector.")
        vector = np.asarray(as_vectors(where, cell))
        if vector.size != vector.shape[-1]:
            raise InputError(f"{where} has shape {vector.shape}, which is not one vector.")
        if vectors and vector.size != vectors[0].size:
            raise InputError(f"{where} has {vector.size} values, but row 0 has {vectors[0].size}.")
        vectors.append(vector.ravel())
    return np.stack(vectors)


def as_codes(name: str, value: Any) -> Array:
    """Packed codes: uint8 of shape (..., bytes)."""
    codes = as_array(name, value)
    if isinstance(value, list | tuple) and codes.dtype.kind == "i":
        codes = codes.astype(np.uint8) if ((codes >= 0) & (codes < 256)).all() else codes
    if codes.dtype == np.int8:
        raise InputTypeError(
            f"{name} is int8, which is ambiguous; codes are uint8. If it holds byte - 128 (as "
            "sentence-transformers' 'binary' does), use (codes.astype(np.int16) + 128)"
            ".astype(np.uint8); if it holds the same bytes, use codes.view(np.uint8)."
        )
    if codes.dtype != np.uint8:
        raise InputTypeError(
            f"{name} must be packed uint8 codes, got {codes.dtype}; "
            "make them with hasher.encode(x) or np.packbits(bits, axis=-1)."
        )
    if codes.ndim == 0 or codes.shape[-1] == 0:
        raise InputError(f"{name} must have shape (..., bytes), got {codes.shape}.")
    as_int(f"the number of bits in {name}", 8 * codes.shape[-1], high=limits.BITS)
    return codes


def check_same_width(**codes: Array) -> None:
    """Refuses codes of different widths."""
    if len({array.shape[-1] for array in codes.values()}) > 1:
        widths = " and ".join(f"{name} has {a.shape[-1]} bytes" for name, a in codes.items())
        raise InputError(f"The codes differ in width: {widths}.")


def check_finite(name: str, x: np.ndarray, first_row: int = 0) -> None:
    """Refuses (rows, dim) vectors with a NaN or an infinity, naming the first such row."""
    finite = np.isfinite(x)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        kind = "NaN" if np.isnan(x[row, column]) else "infinity"
        raise InputError(
            f"{name}: row {first_row + row} has {kind} in column {column} (counting from 0)."
        )


def check_layout(name: str, array: Any, shape: tuple[int, ...], dtype: Any) -> None:
    """Refuses a stored array that has another shape or type than its owner's sizes imply."""
    if not isinstance(array, Array) or array.shape != shape or array.dtype != dtype:
        got = f"{array.dtype} {array.shape}" if isinstance(array, Array) else repr(array)
        raise InputError(f"the {name} should be {np.dtype(dtype)} {shape}, not {got}.")

"""Saving and loading hashers and indexes. docs/formats.md specifies the file."""

from sh_jax import files
from sh_jax.errors import InputError, InputTypeError
from sh_jax.hashing import Hasher
from sh_jax.search.index import Index
from sh_jax.storage import container, objects


def save(path: files.PathLike, item: Hasher | Index) -> None:
    """Writes a hasher or an index to one file. An old file stays whole until the new one is.

    The file holds the drawn values and not the key, so it gives the same codes under any JAX.
    """
    if not isinstance(item, Hasher | Index):
        raise InputTypeError(
            f"save(path, item) takes a Hasher or an Index as its item, got {type(item).__name__}."
        )
    container.write(path, *objects.describe(item))


def load(path: files.PathLike, mmap: bool = False) -> Hasher | Index:
    """Reads what `save` wrote, after verifying its checksum. Nothing is unpickled.

    With `mmap`, an index's codes and kept vectors stay in the file, which is never written to.
    """
    fields, arrays = container.read(path, mmap)
    try:
        return objects.restore(fields, arrays)
    except (InputError, KeyError, IndexError, TypeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged: its contents do not fit together: {error}") from None

"""Saving and loading hashers and indexes. docs/formats.md specifies the file."""

from sh_jax import files
from sh_jax.errors import InputError, InputTypeError
from sh_jax.hashing import Hasher
from sh_jax.search.index import Index
from sh_jax.storage import container
from sh_jax.storage.hashers import FamilyError, describe_hasher, needs_version_2, restore_hasher
from sh_jax.storage.indexes import describe_index, restore_index


def save(path: files.PathLike, item: Hasher | Index) -> None:
    """Writes a hasher or an index to one file. An old file stays whole until the new one is.

    The file holds the drawn values and not the key, so it gives the same codes under any JAX.
    """
    if isinstance(item, Index):
        container.write(path, *describe_index(item), version=2)
    elif isinstance(item, Hasher):
        container.write(path, *describe_hasher(item), version=2 if needs_version_2(item) else 1)
    else:
        raise InputTypeError(
            f"save(path, item) takes a Hasher or an Index as its item, got {type(item).__name__}."
        )


def load(path: files.PathLike, mmap: bool = False) -> Hasher | Index:
    """Reads what `save` wrote, after verifying its checksum. Nothing is unpickled.

    With `mmap`, an index's codes and kept vectors stay in the file, which is never written to.
    Replace such a file by renaming another onto it, as `save` does, and never write into it.
    """
    fields, arrays = container.read(path, mmap)
    try:
        if fields["kind"] == "hasher":
            return restore_hasher(fields, arrays)
        if fields["kind"] == "index":
            return restore_index(fields, arrays)
        raise InputError(f"it holds a {fields['kind']!r}.")
    except FamilyError as error:
        raise InputError(f"{path} cannot be loaded: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}.") from None
    except (InputError, IndexError, TypeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged: its contents do not fit together: {error}") from None

"""A sharded index on disk: a saved index for each shard, and a manifest that lists them."""

import contextlib
import functools
import json
import re
import secrets
from collections.abc import Sequence
from pathlib import Path

from distributed import Client

from sh_jax import files, storage
from sh_jax.dask.shards import RemoteShard, Shard
from sh_jax.errors import InputError, shortened
from sh_jax.search.index import Index

_MANIFEST = "shards.json"
_FORMAT = 1
_SHARD_NAME = re.compile(r"shard-[0-9a-f]+-[0-9]+\.shj")


def save_shards(folder: Path, shards: Sequence[RemoteShard], sizes: Sequence[int]) -> None:
    """The shards get new names and the manifest is written last, so an older save stays whole."""
    folder.mkdir(parents=True, exist_ok=True)
    old_names = _read_manifest(folder) if (folder / _MANIFEST).exists() else {}
    token = secrets.token_hex(4)
    names = [f"shard-{token}-{number}.shj" for number in range(len(shards))]
    saves = []
    try:
        for shard, name in zip(shards, names, strict=True):
            saves.append(shard.ask(functools.partial(storage.save, folder / name)))
        for save, name in zip(saves, names, strict=True):
            save.result()
            if not (folder / name).exists():
                raise InputError(f"{folder} must be shared by the workers and the driver.")
    except Exception:
        for save in saves:  # One that is still at work would leave its file behind.
            with contextlib.suppress(Exception):
                save.result()
        _delete(folder, names)
        raise
    manifest = {"format": _FORMAT, "shards": dict(zip(names, sizes, strict=True))}
    files.write_text(folder / _MANIFEST, json.dumps(manifest, indent=1))
    _delete(folder, list(old_names))


def load_shards(client: Client, folder: Path, mmap: bool) -> list[RemoteShard]:
    """Starts to load each shard on a worker."""
    return [
        RemoteShard.submit(client, number, _load_shard, folder / name, size, mmap)
        for number, (name, size) in enumerate(_read_manifest(folder).items())
    ]


def _load_shard(path: Path, size: int, mmap: bool) -> Shard:
    index = storage.load(path, mmap)
    if not isinstance(index, Index) or len(index) != size:
        raise InputError(f"{path} is not the shard of {size} rows that {_MANIFEST} lists.")
    return Shard(index)


def _read_manifest(folder: Path) -> dict[str, int]:
    """Each shard's file name and number of rows, in the shards' order."""
    path = folder / _MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version, shards = manifest["format"], manifest.get("shards")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is no manifest ({shortened(error)}).") from None
    if version != _FORMAT:
        raise InputError(f"{path} has format {shortened(version)}, not {_FORMAT}; upgrade sh_jax.")
    if not isinstance(shards, dict) or not shards or not all(map(_SHARD_NAME.fullmatch, shards)):
        raise InputError(f"{path} is damaged: it does not list the shards' files.")
    return shards


def _delete(folder: Path, names: list[str]) -> None:
    for name in names:
        with contextlib.suppress(OSError):
            (folder / name).unlink()

"""The IDX format of MNIST: two zero bytes, a type, a rank, big-endian sizes, then the values."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from sh_jax.data import source
from sh_jax.data.source import Chunk, Source
from sh_jax.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_LARGEST_RANK = 8


def looks_like_idx(head: bytes) -> bool:
    """Whether a file that starts so is IDX."""
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _TYPES and head[3] > 0


def open_idx(path: Path) -> Source:
    """An IDX file, gzipped or not."""
    with source.opened(path) as stream:
        source.refuse_impostors(path, stream.read(64))
        stream.seek(0)
        shape, dtype = _header(path, stream)
        start = stream.tell()
    source.check_size(path, start + math.prod(shape) * dtype.itemsize)

    def chunks() -> Iterator[Chunk]:
        with source.opened(path) as stream:
            stream.seek(start)
            yield from source.stream_rows(path, stream, shape, dtype)

    return Source(path, chunks, shape[0])


def _header(path: Path, stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    magic = stream.read(4)
    if not looks_like_idx(magic) or magic[3] > _LARGEST_RANK:
        raise InputError(f"{path} is not an IDX file: it starts with the bytes {magic.hex(' ')}.")
    sizes = stream.read(4 * magic[3])
    if len(sizes) < 4 * magic[3]:
        raise InputError(f"{path} is cut off inside its header.")
    return struct.unpack(f">{magic[3]}I", sizes), np.dtype(_TYPES[magic[2]])

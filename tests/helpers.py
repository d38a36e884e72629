"""Plain NumPy oracles, and small inputs."""

import socket
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import sh_jax as sh

ROOT = Path(__file__).parents[1]


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def random_codes(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def options_for(family, k, n):
    """psi_regular needs sets: here a shifted pair for each entry."""
    if family != "psi_regular":
        return {}
    return {
        "sets": (2 * np.arange(n)[:, None] + [0, 1] + 3 * np.arange(k)[:, None, None]) % (2 * n + 1)
    }


def hasher_for(key, family, n, k, pipeline="short"):
    width = 1 << (n - 1).bit_length() if pipeline == "extended" else n
    return sh.make_hasher(key, n, k, family, pipeline, **options_for(family, k, width))


def assert_codes_match(codes, projection):
    """Every bit is the sign of the projection, unless that is within rounding of zero."""
    bits = np.unpackbits(np.asarray(codes), axis=-1).astype(bool)
    k = projection.shape[-1]
    clear = np.abs(projection) > 1e-5 * np.abs(projection).max(axis=-1, keepdims=True)
    assert codes.dtype == np.uint8
    assert codes.shape == (*projection.shape[:-1], -(-k // 8))
    assert (bits[..., :k] == (projection >= 0))[clear].all()
    assert not bits[..., k:].any()


def plain_distances(queries, codes):
    return np.unpackbits(queries[:, None] ^ codes, axis=-1).sum(axis=-1, dtype=np.int64)


def two_device_mesh():
    return jax.sharding.Mesh(np.array(jax.devices()[:2]), ("x",))


def idx_bytes(array, code=0x08):
    header = struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape)
    return header + array.astype(array.dtype.newbyteorder(">")).tobytes()


def blobs(path, rows=300, dim=24):
    """Three overlapping classes, as an .npz with the arrays x and y."""
    labels = np.arange(rows) % 3
    np.savez(path, x=gaussian(rows, dim) + 0.6 * gaussian(3, dim, seed=1)[labels], y=labels)
    return path


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"

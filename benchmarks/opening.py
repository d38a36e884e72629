"""What it costs to open a saved index."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import sh_jax as sh
from benchmarks import sentences
from benchmarks.harness import Row, duration, gaussian, require, take_turns, versus
from benchmarks.tasks import Data

_DIM = 384
_QUERY_ROW = 7
_OURS = """
import sys, numpy as np, sh_jax as sh
print(sh.load(sys.argv[1], mmap=True).search(np.load(sys.argv[2])).ids[0, 0])
"""
_FAISS = """
import sys, numpy as np, faiss
index = faiss.read_index(sys.argv[1], faiss.IO_FLAG_MMAP_IFC)
print(index.search(np.load(sys.argv[2]), 10)[1][0, 0])
"""


def new_process(data: Data) -> Iterator[Row]:
    """From starting Python to the first answer, at one bit a dimension. We verify the checksum."""
    import faiss

    vectors = gaussian(max(100, data.scaled(40_000)), _DIM)
    peer = faiss.index_factory(_DIM, "RaBitQ")
    peer.train(vectors)
    peer.add(vectors)
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs, query = (str(Path(folder, name)) for name in ("a.shj", "b.faiss", "q.npy"))
        sh.save(ours, sh.Index.build(jax.random.key(0), vectors, metric="l2"))
        faiss.write_index(peer, theirs)
        np.save(query, vectors[[_QUERY_ROW]])

        # Both sides get cached bytecode, as an installed package has. The first run writes it.
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def answer(code: str, path: str) -> None:
            command = [sys.executable, "-c", code, path, query]
            printed = subprocess.check_output(command, env=environment)
            require(int(printed) == _QUERY_ROW, "the nearest row")

        contenders = {
            "ours": functools.partial(answer, _OURS, ours),
            "FAISS RaBitQ": functools.partial(answer, _FAISS, theirs),
        }
        times = take_turns(contenders, rounds=7)
    yield versus(f"{len(vectors):,} vectors", "a new process maps the index and answers", times, 1)


def unverified_load(data: Data) -> Iterator[Row]:
    """A file with kept vectors and text ids, which lies in the page cache."""
    block = gaussian(max(100, data.scaled(4000)), _DIM)
    index = sh.Index.build(jax.random.key(0), block, cells=10, keep_vectors=True).empty()
    with tempfile.TemporaryDirectory(dir=sentences.folder()) as folder:
        small, large = Path(folder, "small.shj"), Path(folder, "large.shj")
        for path, blocks in ((small, 10), (large, 90)):
            rows = range(len(index), len(index) + blocks * len(block))
            index.add(np.tile(block, (blocks, 1)), map(str, rows))
            sh.save(path, index)
        found = sh.load(large, mmap=True, verify=False).search(block[:9], rescore=40)  # type: ignore[union-attr]
        require(found.ids == index.search(block[:9], rescore=40).ids, "the unverified index")
        times = take_turns(
            {
                "ours": functools.partial(sh.load, large, mmap=True, verify=False),
                "verified": functools.partial(sh.load, large, mmap=True),
                "a tenth": functools.partial(sh.load, small, mmap=True, verify=False),
            }
        )
        group = f"a {large.stat().st_size / 1e6:.0f} MB index"
    for peer in ("verified", "a tenth"):
        ratio = times[peer] / times["ours"]
        cells = duration(times["ours"]), f"{peer}: {duration(times[peer])}"
        yield Row(group, "`load(mmap=True, verify=False)`", *cells, ratio)

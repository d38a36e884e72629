"""Compiles the C++ kernels at first use, for this CPU and this jaxlib.

They are not shipped compiled because a library built with newer FFI headers aborts an older jaxlib.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib.version

from sh_jax import files

SOURCES = Path(__file__).parent / "native"
FLAGS = ("-std=c++17", "-O2", "-fPIC", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread")


class BuildError(Exception):
    """The kernels cannot be built on this machine."""


def load_library() -> ctypes.CDLL:
    """The kernels, from the cache if they are there and whole, else newly built."""
    import filelock  # Importing sh_jax loads JAX and NumPy only.

    command = _compiler_command()
    name = _fingerprint(command)
    folder = files.cache_dir() / "native"
    try:
        if library := _cached(folder, name):
            return library
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / f"{name}.lock"):
            if library := _cached(folder, name):  # Another process built it meanwhile.
                return library
            for damaged in folder.glob(f"{name}-*.so"):
                warnings.warn(f"sh_jax: rebuilding the damaged {damaged}.", stacklevel=2)
                damaged.unlink()
            return _build(command, folder, name)
    except OSError as error:
        warnings.warn(
            f"sh_jax: cannot use the cache {folder} ({error}), so every process compiles the "
            "kernels anew. Set SH_JAX_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
    with tempfile.TemporaryDirectory() as temporary:
        return _build(command, Path(temporary), name)


def _compiler_command() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    candidates = [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]
    compiler = next((words for words in candidates if shutil.which(words[0])), None)
    if compiler is None:
        raise BuildError(f"no C++ compiler ({' or '.join(c[0] for c in candidates)}) was found")
    host = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    return [*compiler, *FLAGS, *shlex.split(os.environ.get("SH_JAX_CXXFLAGS", host))]


def _macros(command: list[str]) -> str:
    """The predefined macros, which spell out both the compiler's version and the CPU's features."""
    return _run([*command, "-dM", "-E", "-x", "c++", os.devnull])


def _fingerprint(command: list[str]) -> str:
    digest = hashlib.sha256(repr((command, _macros(command), jaxlib.version.__version__)).encode())
    for source in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _library_path(folder: Path, name: str, content: Path) -> Path:
    return folder / f"{name}-{hashlib.sha256(content.read_bytes()).hexdigest()[:12]}.so"


def _cached(folder: Path, name: str) -> ctypes.CDLL | None:
    # Loading a cut-off library kills the process, so its name carries its checksum.
    for path in folder.glob(f"{name}-*.so"):
        if path == _library_path(folder, name, path):
            return ctypes.CDLL(str(path))
    return None


def _build(command: list[str], folder: Path, name: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=folder) as scratch, ThreadPoolExecutor() as pool:

        def compile_one(source: Path) -> str:
            output = str(Path(scratch, f"{source.stem}.o"))
            _run([*command, "-isystem", jax.ffi.include_dir(), "-c", str(source), "-o", output])
            return output

        objects = pool.map(compile_one, sorted(SOURCES.glob("*.cc")))
        draft = Path(scratch, "kernels.so")
        _run([*command, "-shared", *objects, "-o", str(draft)])
        return ctypes.CDLL(str(draft.replace(_library_path(folder, name, draft))))


def _run(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = errors[0] if errors else f"exit status {done.returncode}"
        raise BuildError(f"{command[0]} failed: {cause}")
    return done.stdout

"""Compiles the C++ kernels at first use, for this CPU and this jaxlib, and keeps them in a cache.

They are not shipped compiled because a library built with newer FFI headers aborts an older jaxlib.
A cached library is named TARGET-COMPILER-CHECKSUM.so, after three digests:

- The target covers all that must match for the library to run here: the sources, jaxlib, the flags
  and the CPU's features. It takes no compiler to work out.
- The compiler's part keeps the builds of two compilers apart. Where there is none, any will do.
- The checksum is of the file, since loading a cut-off library kills the process.
"""

import contextlib
import ctypes
import hashlib
import platform
import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxlib.version

from sh_jax import files, resources
from sh_jax.kernels import compiler
from sh_jax.kernels.compiler import FLAGS, BuildError, Compiler

SOURCES = Path(__file__).parent / "native"
_XLA_HEADERS = Path(jaxlib.version.__file__).parent / "include"
_CPU_INFO = Path("/proc/cpuinfo")
_COMPILER_BYTES = 512 << 20  # The memory to allow for compiling one file.


def load_library() -> ctypes.CDLL:
    """The kernels, from the cache if they are there and whole, else newly built."""
    folder = files.cache_dir() / "native"
    try:
        found = compiler.find()
    except BuildError:
        library = _left_by_a_compiler(folder)
        if library is None:
            raise
        return library
    name = f"{_target()}-{_digest(repr(found).encode())}"
    try:
        return _cached(folder, name) or _build_once(found, folder, name)
    except OSError as error:
        warnings.warn(
            f"sh_jax: cannot use the cache {folder} ({error}), so every process compiles the "
            "kernels anew. Set SH_JAX_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
    with tempfile.TemporaryDirectory() as temporary:
        return _build(found, Path(temporary), name)


def compiler_macros() -> str:
    """The compiler's predefined macros, under the flags that the kernels are built with."""
    return compiler.find().macros


def _target() -> str:
    settings = [FLAGS, compiler.target_flags(), jaxlib.version.__version__]
    settings += [platform.system(), platform.machine()]
    if _built_for_this_cpu():
        settings.append(_cpu_features())
    sources = sorted([*SOURCES.rglob("*.h"), *SOURCES.rglob("*.cc")])
    return _digest(repr(settings).encode() + b"".join(path.read_bytes() for path in sources))


def _built_for_this_cpu() -> bool:
    """False only if the user named an instruction set, and so answers for where it runs."""
    flags = compiler.target_flags()
    named = any(flag.startswith(("-march=", "-mcpu=")) for flag in flags)
    return not named or any("native" in flag for flag in flags)


def _cpu_features() -> list[str]:
    """As Linux lists them for x86 and for ARM. Empty where they are not known."""
    with contextlib.suppress(OSError):
        lines = re.findall(r"^(?:flags|Features)\s*:(.*)", _CPU_INFO.read_text(), re.MULTILINE)
        return sorted({" ".join(sorted(line.split())) for line in set(lines)})
    return []


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _left_by_a_compiler(folder: Path) -> ctypes.CDLL | None:
    """Any compiler's library, if it is sure to suit this CPU."""
    if _built_for_this_cpu() and not _cpu_features():
        return None
    return _cached(folder, _target())


def _cached(folder: Path, prefix: str) -> ctypes.CDLL | None:
    for path in folder.glob(f"{prefix}-*.so"):
        if path.stem.endswith(_digest(path.read_bytes())):
            return ctypes.CDLL(str(path))
    return None


def _build_once(found: Compiler, folder: Path, name: str) -> ctypes.CDLL:
    """Of the processes that start together, one builds and the others wait for it."""
    folder.mkdir(parents=True, exist_ok=True)
    with files.lease(folder / f"{name}.lease"):
        library = _cached(folder, name)
        if library:
            return library
        for damaged in folder.glob(f"{name}-*.so"):
            warnings.warn(f"sh_jax: rebuilding the damaged {damaged}.", stacklevel=2)
            damaged.unlink(missing_ok=True)
        return _build(found, folder, name)


def _build(found: Compiler, folder: Path, name: str) -> ctypes.CDLL:
    # With more files under way than there are cores, the slowest one is unlikely to start last.
    workers = min(2 * resources.cpu_count(), resources.free_memory() // _COMPILER_BYTES)
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        scratch = Path(temporary)

        def compile_one(source: Path) -> str:
            output = str(scratch / f"{source.stem}.o")
            includes = ["-I", str(SOURCES), "-isystem", str(_XLA_HEADERS)]
            arguments = [*includes, "-c", str(source), "-o", output]
            compiler.run([*found.command, *arguments], scratch)
            return output

        with ThreadPoolExecutor(max(workers, 1)) as pool:
            objects = list(pool.map(compile_one, sorted(SOURCES.rglob("*.cc"))))
        draft = scratch / "kernels.so"
        compiler.run([*found.command, "-shared", *objects, "-o", str(draft)], scratch)
        library = draft.replace(folder / f"{name}-{_digest(draft.read_bytes())}.so")
    return ctypes.CDLL(str(library))

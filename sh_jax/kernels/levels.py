"""The instruction sets that the kernels are built for, and the names of their libraries.

setup.py imports this before any dependency is installed.
"""

import hashlib
import os
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sh_jax.errors import InputError

SOURCES = Path(__file__).parent / "native"
LIBRARIES = Path(__file__).parent / "compiled"
FAILURE = "failure.txt"  # Left beside the libraries: why the last build did not make them all.

# NumPy's names for CPU features, where they are not the compiler's in capitals.
_NUMPY_NAMES = {"sse4.2": "SSE42", "fma": "FMA3"}
# NumPy reports these only from 2.4 on. Every CPU with AVX2 and FMA has them.
_ASSUMED = {"BMI": True, "BMI2": True}


class Level(NamedTuple):
    """An instruction set that has a library of its own."""

    name: str
    features: tuple[str, ...] = ()  # As in the compiler's -m flags.

    def pattern(self, sources: str) -> str:
        """Matches its library, LEVEL-SOURCES-RECIPE.so, if that is of the sources of this digest.

        So a library of other sources, whose structs may not match the Python, is never found.
        """
        return f"{self.name}-{sources}-*"


_PORTABLE = ("ssse3", "sse4.2", "popcnt")  # NumPy's own wheels need these too.
_AVX2 = (*_PORTABLE, "avx2", "fma", "f16c", "bmi", "bmi2")
_AVX512 = (*_AVX2, "avx512f", "avx512bw", "avx512dq", "avx512vl")
_ICELAKE = (*_AVX512, "avx512vpopcntdq", "avx512vbmi", "avx512vnni")
_X86 = (
    Level("portable", _PORTABLE),
    Level("avx2", _AVX2),
    Level("avx512", _AVX512),
    Level("avx512_icelake", _ICELAKE),
)


def of_machine(machine: str) -> tuple[Level, ...]:
    """The levels of an architecture, as any system's `platform.machine` names it. Lowest first."""
    if machine.lower() in ("x86_64", "amd64"):
        return _X86
    return (Level("neon" if machine.lower() in ("aarch64", "arm64") else "portable"),)


def usable() -> list[Level]:
    """The levels that this CPU and its operating system allow, up to $SH_JAX_LEVEL. Best first."""
    levels = of_machine(platform.machine())
    highest = os.environ.get("SH_JAX_LEVEL", "").strip()
    if highest:
        levels = levels[: levels.index(named(highest, levels, "SH_JAX_LEVEL")) + 1]
    present = _ASSUMED | _cpu_features()
    return [
        level
        for level in reversed(levels)
        if all(present.get(_NUMPY_NAMES.get(name, name.upper())) for name in level.features)
    ]


def named(name: str, levels: tuple[Level, ...], setting: str) -> Level:
    """The level that a setting names."""
    for level in levels:
        if level.name == name.lower():
            return level
    names = ", ".join(level.name for level in levels)
    raise InputError(f"{setting} names the level {name!r}, but the levels here are {names}.")


def _cpu_features() -> dict[str, bool]:
    """NumPy asks the CPU itself, and also whether the operating system saves its registers."""
    try:
        from numpy._core._multiarray_umath import __cpu_features__
    except ImportError:  # It is not public. A NumPy without it still runs on the lowest level.
        return {"SSSE3": True, "SSE42": True, "POPCNT": True}
    return __cpu_features__


def sources_digest() -> str:
    """Identifies the C++. Where it was deleted to make an image smaller, matches any library."""
    paths = [path for path in SOURCES.rglob("[!.]*") if path.suffix in (".h", ".cc")]
    paths.sort(key=Path.as_posix)  # Windows would sort them without regard to case.
    return digest(path.read_bytes() for path in paths) if paths else "*"


def digest(parts: Iterable[bytes]) -> str:
    """A short name for some contents."""
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]

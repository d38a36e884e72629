"""Finds a C++ compiler and runs it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

FLAGS = ("-std=c++17", "-O2", "-fPIC", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread")


class BuildError(Exception):
    """The kernels cannot be built on this machine."""


class Compiler(NamedTuple):
    """A command that works, with all its flags."""

    command: list[str]
    macros: str  # The predefined ones, which spell out its version and the CPU's features.


def target_flags() -> list[str]:
    """The flags that choose the instruction set: $SH_JAX_CXXFLAGS, else this CPU's own."""
    this_cpu = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    return shlex.split(os.environ.get("SH_JAX_CXXFLAGS", this_cpu))


def find() -> Compiler:
    """$CXX, else the first that works of the system's compilers and the `compiler` extra's."""
    candidates = list(_candidates())
    failures = []
    for candidate in candidates:
        if not shutil.which(candidate[0]):
            continue
        command = [*candidate, *FLAGS, *target_flags()]
        try:
            with tempfile.TemporaryDirectory() as scratch:
                macros = run([*command, "-dM", "-E", "-x", "c++", os.devnull], Path(scratch))
            return Compiler(command, macros)
        except BuildError as error:  # Such as the stub that macOS has in place of a compiler.
            failures.append(error)
    if failures:
        raise failures[0]
    names = " or ".join(candidate[0] for candidate in candidates)
    raise BuildError(f"no C++ compiler ({names}) was found")


def run(command: list[str], scratch: Path) -> str:
    """Returns what a compiler's command prints. Its own files go in the folder `scratch`."""
    # Zig would otherwise need a home folder that it can write to.
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch))
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", env={**caches, **os.environ}
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = errors[0] if errors else f"exit status {done.returncode}"
        raise BuildError(f"{command[0]} failed: {cause}")
    return done.stdout


def _candidates() -> Iterator[list[str]]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    if chosen:
        yield chosen
        return
    yield from (["c++"], ["g++"], ["clang++"])
    ziglang = importlib.util.find_spec("ziglang")
    if ziglang and ziglang.origin:
        # Unlike the others, it adds debugging information unless it is told not to.
        yield [str(Path(ziglang.origin).with_name("zig")), "c++", "-g0"]

"""Finds a C++ compiler and runs it. Only a build uses this."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

_FLAGS = ("-std=c++17", "-O2", "-fPIC", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread")
# Unlike the others, Zig builds for this very CPU, and with debugging information.
_ZIG_FLAGS = ("-mcpu=baseline", "-g0")
# MinGW's g++ does not align the stack for AVX, and MSVC lacks the vector types.
_SYSTEM_COMPILERS = () if sys.platform == "win32" else ("c++", "g++", "clang++")


class BuildError(Exception):
    """The kernels cannot be built. `output` is all that the compiler said."""

    def __init__(self, cause: str, output: str = "") -> None:
        super().__init__(cause)
        self.output = output


class Compiler(NamedTuple):
    """A command that works, with the flags that all levels share."""

    command: list[str]
    macros: str  # The predefined ones, which spell out its version and what it builds for.

    @property
    def machine(self) -> str:
        """The architecture that it builds for, which need not be this machine's."""
        return next((name for name in ("x86_64", "aarch64") if self._defines(f"__{name}__")), "")

    @property
    def library_suffix(self) -> str:
        """That of the system that it builds for."""
        if self._defines("_WIN32"):
            return ".dll"
        return ".dylib" if self._defines("__APPLE__") else ".so"

    @property
    def link_flags(self) -> list[str]:
        """Zig links in its own C++ library, with 6 MB of debugging information unless stripped."""
        return ["-shared", "-s"] if _is_zig(self.command) else ["-shared"]

    def _defines(self, macro: str) -> bool:
        return f"#define {macro} " in self.macros


def find(scratch: Path) -> Compiler:
    """$CXX, else the first that works of the system's compilers and the `ziglang` package's."""
    candidates = _candidates()
    probe = scratch / "probe.cc"
    probe.write_text("#include <optional>\n")  # A compiler may lack its C++17 library.
    failures = []
    for candidate in candidates:
        if not shutil.which(candidate[0]):
            continue
        command = [*candidate, *(_ZIG_FLAGS if _is_zig(candidate) else ()), *_FLAGS]
        try:
            return Compiler(command, run([*command, "-dM", "-E", str(probe)], scratch))
        except BuildError as error:  # Such as the stub that macOS has in place of a compiler.
            failures.append(error)
    if failures:
        raise failures[0]
    names = " or ".join(candidate[0] for candidate in candidates) or "Zig"
    raise BuildError(f"no C++ compiler ({names}) was found")


def run(command: list[str], scratch: Path) -> str:
    """Returns what a compiler's command prints. Its own files go in the folder `scratch`."""
    # Zig would otherwise need a home folder that it can write to.
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch / "zig"))
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env={**caches, **os.environ}
        )
    except OSError as error:
        raise BuildError(f"{command[0]} could not be run: {error}") from error
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = errors[0] if errors else f"exit status {done.returncode}"
        raise BuildError(f"{command[0]} failed: {cause}", done.stderr)
    return done.stdout


def setting(name: str) -> list[str]:
    """The words of an environment variable, split as a shell would."""
    text = os.environ.get(name, "")
    try:
        return shlex.split(text.replace("\\", "/") if sys.platform == "win32" else text)
    except ValueError as error:
        raise BuildError(f"{name}={text!r} cannot be split into words: {error}") from None


def _candidates() -> list[list[str]]:
    if chosen := setting("CXX"):
        return [chosen]
    candidates = [[name] for name in _SYSTEM_COMPILERS]
    ziglang = importlib.util.find_spec("ziglang")
    if ziglang and ziglang.origin:
        program = "zig.exe" if sys.platform == "win32" else "zig"
        candidates.append([str(Path(ziglang.origin).with_name(program)), "c++"])
    return candidates


def _is_zig(command: list[str]) -> bool:
    return any(re.fullmatch(r"(python-)?zig(lang)?", Path(word).stem) for word in command)

import os
import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

from sh_jax import files
from sh_jax.kernels import build
from tests.helpers import python
from tests.leases import leave_lease

HASH = """
import jax, sh_jax as sh
for bits in (8, 16):
    code = sh.make_hasher(jax.random.key(0), 4, bits).encode([1, 2, 3, 4])
print(sh.native_available(), code)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, and a source that is quick to compile."""
    (tmp_path / "one.cc").write_text(
        'extern "C" [[gnu::visibility("default")]] int one() { return 1; }'
    )
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.setenv("SH_JAX_CACHE_DIR", str(tmp_path / "cache é"))
    return tmp_path / "cache é"


@pytest.fixture
def cpu(tmp_path, monkeypatch):
    """The file that lists the CPU's features, for a build that is made for them."""
    monkeypatch.delenv("SH_JAX_CXXFLAGS", raising=False)
    monkeypatch.setattr(build, "_CPU_INFO", tmp_path / "cpuinfo")
    (tmp_path / "cpuinfo").write_text("flags : sse2 avx2")
    return tmp_path / "cpuinfo"


def test_two_processes_compile_at_once(tmp_path):
    environment = {**os.environ, "SH_JAX_CACHE_DIR": str(tmp_path / "a b")}
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: python(HASH, env=environment), range(2))
    assert first.stdout == second.stdout
    assert first.stdout.startswith("True")
    assert "sh_jax" not in first.stderr + second.stderr
    assert len(list(tmp_path.rglob("*.so"))) == 1


def test_without_a_compiler_there_is_one_warning(tmp_path):
    bare = {"CXX": "no-such-compiler", "SH_JAX_CACHE_DIR": str(tmp_path)}
    done = python(HASH, env={**os.environ, **bare})
    assert done.stdout == python(HASH).stdout.replace("True", "False")
    assert done.stderr.count("no C++ compiler") == 1


def test_a_damaged_library_is_rebuilt(cache):
    build.load_library()
    (library,) = cache.rglob("*.so")
    content = library.read_bytes()
    library.unlink()
    library.write_bytes(content[:500])
    with pytest.warns(UserWarning, match="rebuilding the damaged"):
        assert build.load_library().one() == 1


def test_a_cache_that_cannot_be_written_costs_a_warning(cache):
    cache.write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="cannot use the cache"):
        assert build.load_library().one() == 1


def test_a_changed_source_is_compiled_again(cache):
    build.load_library()
    source = cache.parent / "one.cc"
    source.write_text(source.read_text().replace("return 1", "return 2"))
    assert build.load_library().one() == 2


def test_cached_kernels_load_when_the_compiler_is_gone(cache, cpu, monkeypatch):
    build.load_library()
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert build.load_library().one() == 1
    (library,) = cache.rglob("*.so")
    content = library.read_bytes()
    library.unlink()
    library.write_bytes(content[:500])
    with pytest.raises(build.BuildError, match="no C"):
        build.load_library()


@pytest.mark.parametrize(
    ("built_on", "run_on"),
    [("flags : sse2 avx2", "flags : sse2"), ("Features : asimd sve", "Features : asimd"), ("", "")],
)
def test_kernels_for_another_or_an_unknown_cpu_never_load(
    cache, cpu, monkeypatch, built_on, run_on
):
    cpu.write_text(built_on)
    build.load_library()
    cpu.write_text(run_on)
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(build.BuildError, match="no C"):
        build.load_library()


def test_kernels_for_a_named_instruction_set_move_with_the_flags(cache, cpu, monkeypatch):
    baseline = "-march=core2" if platform.machine() == "x86_64" else "-march=armv8-a"
    monkeypatch.setenv("SH_JAX_CXXFLAGS", baseline)
    build.load_library()
    cpu.write_text("flags : sse2 ssse3")
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert build.load_library().one() == 1
    monkeypatch.delenv("SH_JAX_CXXFLAGS")
    with pytest.raises(build.BuildError, match="no C"):
        build.load_library()


def test_the_compiler_extra_stands_in_for_a_broken_compiler(cache, tmp_path, monkeypatch):
    """The package is a stand-in that calls the real compiler; `make test-zig` uses the true one."""
    real = f'shift; PATH="{os.environ["PATH"]}" exec c++ "$@"'
    for name, script in {"bin/c++": "exit 1", "site/ziglang/zig": real}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "site/ziglang/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("CXX", raising=False)
    assert build.load_library().one() == 1


def test_the_lock_of_a_dead_builder_on_another_host_expires(cache, monkeypatch):
    monkeypatch.setattr(files, "LEASE_SECONDS", 0.3)
    build.load_library()
    (library,) = cache.rglob("*.so")
    library.unlink()
    leave_lease(library.with_name(library.name.rpartition("-")[0] + ".lease"))
    assert build.load_library().one() == 1
    assert [path.suffix for path in library.parent.iterdir()] == [".so"]

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sh_jax.kernels import build
from tests.helpers import python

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


def test_two_processes_compile_at_once(tmp_path):
    environment = {**os.environ, "SH_JAX_CACHE_DIR": str(tmp_path / "a b")}
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: python(HASH, env=environment), range(2))
    assert first.stdout == second.stdout
    assert first.stdout.startswith("True")
    assert "sh_jax" not in first.stderr + second.stderr
    assert len(list(tmp_path.rglob("*.so"))) == 1


def test_without_a_compiler_there_is_one_warning():
    done = python(HASH, env={**os.environ, "CXX": "no-such-compiler"})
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

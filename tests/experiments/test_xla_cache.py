import warnings
import zlib

import jax
import pytest

from sh_jax.experiments import xla_cache


@pytest.fixture
def entries(tmp_path, monkeypatch):
    """Compiles two programs of one name afresh, and returns their entries."""
    monkeypatch.setenv("SH_JAX_CACHE_DIR", str(tmp_path))

    def run():
        def doubled(x):
            return 2 * x

        with xla_cache.enabled():
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            assert (jax.jit(doubled)(1), jax.jit(doubled)(1.5)) == (2, 3)
        return sorted(tmp_path.glob("xla/jit_doubled-*-cache"))

    return run


@pytest.mark.parametrize("kept_bytes", [0, 100])
def test_a_cut_off_entry_is_written_again_without_a_warning(entries, kept_bytes):
    damaged, whole = entries()
    written = whole.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:kept_bytes])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert entries() == [damaged, whole]
        assert damaged.stat().st_size > kept_bytes
        entries()
    assert whole.stat().st_mtime_ns == written


def test_what_cannot_be_healed_is_still_shown(entries):
    entries()[0].write_bytes(zlib.compress(b"whole, but no program"))
    with pytest.warns(UserWarning, match="Error reading persistent"):
        entries()

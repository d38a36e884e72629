"""The branches that only a TPU takes, run on the CPU against plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec

import sh_jax as sh
from sh_jax.kernels import selection, tiles
from tests.helpers import gaussian, plain_distances, random_codes, two_device_mesh


@pytest.fixture(scope="module", autouse=True)
def _as_on_a_tpu():
    def tpu_branch(*arguments, default=None, **branches):
        return branches.get("tpu", default)(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SH_JAX_NATIVE", "0")
        patch.setattr(jax.lax, "platform_dependent", tpu_branch)
        jax.clear_caches()
        yield
    jax.clear_caches()


def scan_table(table, count, allowed, top):
    """Scans a (queries, rows) table of ready scores, 16 rows at a time."""
    return tiles.scan_tiles(
        lambda block, tile: tile.T[block],
        np.arange(len(table)),
        table.T,
        count=count,
        allowed=allowed,
        top=top,
        values_per_row=1 << 20,
    )


scan_table_compiled = jax.jit(scan_table, static_argnames="top")


@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(0, 50), st.sampled_from([1, 5, 60]))
def test_insertion_finds_what_a_stable_sort_finds(seed, count, top):
    random = np.random.default_rng(seed)
    values = np.float32([-np.inf, -2.5, -0.0, 0.0, 1, 1, 3, 7, np.inf, np.nan])
    table, allowed = random.choice(values, (3, 50)), random.random(50) < 0.8
    found = scan_table_compiled(table, count, allowed, top)
    live = allowed & (np.arange(50) < count) & ~np.isnan(table)
    wanted = np.pad(np.where(live, table, np.inf), ((0, 0), (0, top)), constant_values=np.inf)
    rows = np.argsort(wanted, axis=1, kind="stable")[:, :top]
    scores = np.take_along_axis(wanted, rows, axis=1)
    np.testing.assert_array_equal(found.scores, scores)
    np.testing.assert_array_equal(found.rows, np.where(scores < np.inf, rows, -1))


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_best_of(dtype):
    scores, rows = (3 * gaussian(4, 30)).round().astype(dtype), np.arange(120).reshape(4, 30)
    if dtype is np.float32:
        scores[0, :26] = np.inf
    found = selection.best_of(scores, rows, 7)
    np.testing.assert_array_equal(found.scores, np.sort(scores, axis=1)[:, :7])
    wanted = np.take_along_axis(rows, np.argsort(scores, axis=1, kind="stable")[:, :7], axis=1)
    np.testing.assert_array_equal(*(a[np.isfinite(found.scores)] for a in (found.rows, wanted)))


@pytest.mark.parametrize("top", [1, 6, 200])
def test_nearest_under_vmap_and_shard_map(top):
    queries, codes = random_codes(4, 9, 3), random_codes(4, 5000, 3, seed=1)
    cut, search = PartitionSpec("x"), jax.vmap(lambda q, c: sh.nearest(q, c, top))
    program = jax.jit(jax.shard_map(search, mesh=two_device_mesh(), in_specs=cut, out_specs=cut))
    assert ("top_k" in str(program.trace(queries, codes).jaxpr)) == (top == 200)
    found = program(queries, codes)
    wanted = np.stack([plain_distances(*pair) for pair in zip(queries, codes, strict=True)])
    np.testing.assert_array_equal(found.distances, np.sort(wanted)[..., :top])
    np.testing.assert_array_equal(found.ids, np.argsort(wanted, kind="stable")[..., :top])

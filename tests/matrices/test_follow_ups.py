"""The families that followed the paper, and families that are stacked or fitted to data."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import sh_jax as sh
from sh_jax import matrices
from sh_jax.matrices import registry
from sh_jax.storage import container
from tests.helpers import gaussian
from tests.matrices.own import registered, spinner

NEW = ["sorf", "fastfood", "orthogonal"]


def draws(family, shape, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: family(key, shape).dense()))(keys), np.float64)


def test_sorf_is_three_rounds_of_signs_and_hadamard(key):
    matrix, transform = matrices.sorf(key, (20, 13)), scipy.linalg.hadamard(16) / 4
    signs = matrix.to_parts().arrays["values"]
    blocks = [4 * (transform * c) @ (transform * b) @ (transform * a) for a, b, c in signs]
    assert set(signs.flat) == {-1, 1}
    np.testing.assert_allclose(matrix.dense(), np.vstack(blocks)[:20, :13], atol=1e-5)


def test_fastfood_is_the_product_of_le_et_al(key):
    matrix, transform = matrices.fastfood(key, (20, 13)), scipy.linalg.hadamard(16)
    arrays = matrix.to_parts().arrays
    blocks = [
        transform @ np.diag(g) @ np.eye(16)[order] @ transform @ np.diag(b) / 4
        for (b, g), order in zip(arrays["values"], arrays["orders"], strict=True)
    ]
    wanted = arrays["row_scales"][:, None] * np.vstack(blocks)[:20, :13]
    assert set(arrays["values"][:, 0].flat) == {-1, 1}
    np.testing.assert_allclose(matrix.dense(), wanted, atol=1e-5)


def test_orthogonal_has_blocks_of_orthogonal_rows(key):
    dense = np.asarray(matrices.orthogonal(key, (17, 7)).dense())
    block = np.arange(17) // 7
    is_orthogonal = np.abs(dense @ dense.T) < 1e-5
    np.testing.assert_array_equal(
        is_orthogonal, (block[:, None] == block) & ~np.eye(17, dtype=bool)
    )


@pytest.mark.parametrize("family", NEW)
@pytest.mark.parametrize("shape", [(4, 3), (21, 13)])
def test_entries_have_unit_variance_and_rows_are_gaussian(family, shape):
    entries = draws(matrices.FAMILIES[family], shape, 4000)
    # At 4.5 standard errors, for up to 273 entries. A Gaussian's square has a variance of 2.
    assert np.abs(entries.mean(axis=0)).max() < 4.5 * (1 / 4000) ** 0.5
    assert np.abs(np.square(entries).mean(axis=0) - 1).max() < 4.5 * (2 / 4000) ** 0.5
    if family != "sorf":
        lengths = np.square(entries[:, -1]).sum(axis=1)
        assert scipy.stats.kstest(lengths, scipy.stats.chi2(shape[1]).cdf).pvalue > 1e-3
        assert scipy.stats.kstest(entries[:, 0, 0], scipy.stats.norm.cdf).pvalue > 1e-3


def test_sorf_tells_angles_apart_in_two_dimensions(key):
    angles = np.linspace(0, np.pi, 13)
    points = np.c_[np.cos(angles + 0.4), np.sin(angles + 0.4)]
    codes = sh.make_hasher(key, 2, 1 << 14, "sorf").encode(points)
    # The standard error is at most 0.013.
    np.testing.assert_allclose(sh.estimate_angle(codes[0], codes, 1 << 14), angles, atol=0.06)


@pytest.mark.parametrize("family", NEW)
@pytest.mark.parametrize("coding", ["sign", "trellis"])
def test_an_index_finds_its_rows_after_saving(key, family, coding, tmp_path):
    x = gaussian(60, 50)
    sh.save(tmp_path / "f", sh.Index.build(key, x, 192, matrix=family, coding=coding))
    index = sh.load(tmp_path / "f")
    assert index.hasher.matrix.family == family
    assert (tmp_path / "f").read_bytes()[8] == (2 if family == "orthogonal" else 3)
    np.testing.assert_array_equal(index.search(x, 1).ids[:, 0], np.arange(60))


def test_a_users_family_keeps_a_name_that_has_since_been_built_in(key, tmp_path):
    fields, arrays = container.read(Path(__file__).parents[1] / "storage/v2/function.shj", False)
    fields["matrix"]["family"] = "sorf"
    container.write(tmp_path / "f", fields, arrays, version=2)
    with registered():
        with pytest.raises(sh.InputError, match=r"register\('sorf', \.\.\.\) before loading"):
            sh.load(tmp_path / "f")
        matrices.register("sorf", spinner)
        assert sh.load(tmp_path / "f").matrix.layout == "function"
        assert sh.make_hasher(key, 8, 8, "sorf").matrix.layout == "function"
    assert sh.make_hasher(key, 8, 8, "sorf").matrix.layout == "hadamard"


def rotation(key, shape, scale=1.0):
    assert shape[0] == shape[1]
    return scale * jax.random.orthogonal(key, shape[1])


@pytest.mark.parametrize(
    ("family", "size"),
    [
        (matrices.stacked(spinner), 16),
        (matrices.stacked(rotation), 12),
        (matrices.stacked(rotation, power_of_two=True), 16),
    ],
)
def test_stacked_cuts_independent_square_blocks_to_size(key, family, size):
    x = gaussian(2, 3, 12)
    dense, product = jax.jit(lambda: ((m := family(key, (40, 12))).dense(), m.apply(x)))()
    first, second = np.asarray(dense[:size]), np.asarray(dense[size : 2 * size])
    assert dense.shape == (40, 12)
    np.testing.assert_allclose(product, x @ dense.T, atol=1e-5)
    np.testing.assert_allclose([first.T @ first, second.T @ second], [np.eye(12)] * 2, atol=1e-5)
    assert np.abs(first - second).max() > 0.3


def test_a_stacked_family_takes_options_and_is_saved_by_its_name(key, tmp_path):
    x = gaussian(3, 12)
    with registered():
        matrices.register("tall", matrices.stacked(spinner))
        matrices.register("bound", matrices.stacked(functools.partial(rotation, scale=2.0)))
        assert registry.accepted_options("tall", {"rounds": 2, "repeat_rows": 1}) == {"rounds": 2}
        assert registry.accepted_options("bound", {"scale": 3.0}) == {}
        sh.save(tmp_path / "f", hasher := sh.make_hasher(key, 12, 40, "tall", rounds=2))
        assert hasher.matrix.value_count == 3 * 2 * 16
        np.testing.assert_array_equal(sh.load(tmp_path / "f").encode(x), hasher.encode(x))
        with pytest.raises(sh.InputError, match="taken by another family"):
            matrices.register("tall", matrices.stacked(rotation))


def first_rows(key, shape, data):
    return jnp.asarray(data[: shape[0]])


@pytest.mark.parametrize("pipeline", ["bare", "short", "extended"])
@pytest.mark.parametrize("name", ["rows", "stacked_rows"])
def test_a_family_gets_its_data_as_the_matrix_will_meet_it(key, name, pipeline):
    x = gaussian(20, 12)
    with registered(rows=first_rows, stacked_rows=matrices.stacked(first_rows, power_of_two=True)):
        fitted = jax.jit(lambda x: sh.make_hasher(key, 12, 5, name, pipeline, data=x).dense())
        np.testing.assert_allclose(fitted(x), x[:5], atol=1e-5)


def test_which_families_take_data(key):
    with registered(
        rows=first_rows,
        bound=functools.partial(first_rows, data=np.ones((4, 4))),
        any=lambda key, shape, **options: None,
    ):
        assert [name for name in registry.names() if registry.takes_data(name)] == ["rows"]
        assert sh.make_hasher(key, 4, 4, "bound").bits == 4
        with pytest.raises(sh.InputError, match="'rows' is fitted to data"):
            sh.make_hasher(key, 4, 4, "rows")

import jax
import numpy as np
import pytest

import sh_jax as sh
from sh_jax import matrices

FORMULAS = [
    ("circulant", {}, lambda i, j, k, n: (j - i) % n),
    ("circulant", {"direction": "left"}, lambda i, j, k, n: (j + i) % n),
    ("toeplitz", {}, lambda i, j, k, n: j - i + k - 1),
    ("bin_circ", {}, lambda i, j, k, n: (j - 4 * i) % n),
    ("bin_circ", {"block": 3}, lambda i, j, k, n: (j - 3 * i) % n),
    ("half_shift", {}, lambda i, j, k, n: (j - i * (n // 2 + 1)) % n),
    ("ver_hor_shift", {}, lambda i, j, k, n: (j - (i + 1) % k * {6: 5, 64: 3}.get(n, 2)) % n),
    ("ver_hor_shift", {"right": 4, "up": 3}, lambda i, j, k, n: (j - (i + 3) % k * 4) % n),
    ("orthogonal_circulant", {}, lambda i, j, k, n: (j - i) % n),
    ("random", {}, lambda i, j, k, n: i * n + j),
]


@pytest.mark.parametrize(("family", "options", "formula"), FORMULAS)
@pytest.mark.parametrize(("k", "n"), [(3, 1), (10, 37), (29, 6), (64, 64)])
def test_entries_follow_the_formula(key, family, options, formula, k, n):
    matrix = matrices.FAMILIES[family](key, (k, n), repeat_rows=True, **options)
    (g,) = np.asarray(matrix.pools)
    np.testing.assert_array_equal(matrix.dense(), g[formula(*np.indices((k, n)), k, n)])


@pytest.mark.parametrize(("n", "block"), [(40, 4), (37, 4), (50, 7), (1100, 4)])
def test_bin_perm_rows_are_orders_of_the_blocks(key, n, block):
    dense = np.asarray(matrices.bin_perm(key, (10, n), block=block).dense()).tolist()
    blocks = {dense[0][at]: dense[0][at : at + block] for at in range(0, n, block)}
    for row in dense:
        firsts = [value for value in row if value in blocks]
        assert sorted(firsts) == sorted(blocks)
        assert row == [value for first in firsts for value in blocks[first]]
    assert len(set(map(tuple, dense))) == 10


def test_psi_regular_sums_its_sets(key):
    sets = [[{0, 1}, {2, 5}], [[3], [0]], [1, 4]]
    matrix = matrices.psi_regular(key, (3, 2), sets)
    (g,) = np.asarray(matrix.pools)
    np.testing.assert_allclose(matrix.dense(), [[g[0] + g[1], g[2] + g[5]], g[[3, 0]], g[[1, 4]]])


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        (None, "needs sets"),
        ([[[0], [0]]], "index 0 recurs"),
        ([[[0], [1, 2]]], "one size"),
        ([[[0]]], "2 sets"),
        ([[[-1], [1]]], "integers from 0"),
        ([[[], []]], "empty"),
    ],
)
def test_psi_regular_refuses_bad_sets(key, sets, cause):
    with pytest.raises(sh.InputError, match=cause):
        matrices.psi_regular(key, (1, 2), sets)


@pytest.mark.parametrize("n", [1, 2, 37, 96])
def test_orthogonal_circulant_has_orthogonal_rows_of_unit_variance(key, n):
    dense = np.asarray(matrices.orthogonal_circulant(key, (n, n)).dense())
    np.testing.assert_allclose(dense @ dense.T / n, np.eye(n), atol=1e-5)


@pytest.mark.parametrize("family", sorted(set(matrices.FAMILIES) - {"psi_regular"}))
def test_rows_do_not_repeat_unless_asked(key, family):
    dense = np.asarray(matrices.FAMILIES[family](key, (100, 12)).dense())
    assert len(np.unique(dense, axis=0)) == 100


def test_a_later_pool_has_its_own_column_signs(key):
    dense = np.asarray(matrices.circulant(key, (64, 32)).dense())
    np.testing.assert_array_equal(np.abs(dense[33]), np.roll(np.abs(dense[32]), 1))
    assert (dense[33] != np.roll(dense[32], 1)).any()


ANGLES = [0.1 * np.pi, 0.25 * np.pi, 0.5 * np.pi, 0.8 * np.pi]


def dense_and_sparse_pairs(n):
    planes = np.linalg.qr(np.random.default_rng(0).random((n, 2)))[0].T, np.eye(2, n)
    return np.array([[u, np.cos(a) * u + np.sin(a) * v] for u, v in planes for a in ANGLES])


def angle_estimates(family, n, k, pairs, draws=3000):
    def estimate(key):
        codes = sh.make_hasher(key, n, k, family).encode(pairs)
        return sh.estimate_angle(codes[:, 0], codes[:, 1], k)

    return np.asarray(jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(1), draws)))


@pytest.mark.parametrize(
    "family", sorted(set(matrices.FAMILIES) - {"psi_regular", "orthogonal_circulant", "sorf"})
)
def test_the_angle_estimate_is_unbiased(family):
    estimates = angle_estimates(family, 48, 40, dense_and_sparse_pairs(48))
    standard_error = estimates.std(axis=0) / len(estimates) ** 0.5
    assert standard_error.max() < 0.015
    assert (np.abs(estimates.mean(axis=0) - ANGLES * 2) < 4 * standard_error).all()


def test_orthogonal_rows_lower_the_variance():
    pair = np.linalg.qr(np.random.default_rng(0).normal(size=(256, 2)))[0].T[None]
    estimates = angle_estimates("orthogonal_circulant", 256, 256, pair) / np.pi
    # 1 - 4 / pi² in theory; 3000 draws leave a standard error of 0.015.
    assert estimates.var() / (0.25 / 256) == pytest.approx(0.595, abs=0.06)
    assert estimates.mean() == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize(("n", "bound"), [(16, 0.005), (64, 0.002)])
def test_the_bias_of_orthogonal_rows_at_small_n(n, bound):
    estimates = angle_estimates("orthogonal_circulant", n, n, dense_and_sparse_pairs(n), 20_000)
    assert np.abs(estimates.mean(axis=0) - ANGLES * 2).max() / np.pi < bound


@pytest.mark.parametrize(("n", "of_dense", "of_sparse"), [(16, 0.005, 0.03), (64, 0.002, 0.01)])
def test_the_bias_of_sorf_at_small_n(n, of_dense, of_sparse):
    """Its entries take few values, which a vector with two coordinates shows."""
    estimates = angle_estimates("sorf", n, n, dense_and_sparse_pairs(n), 20_000)
    bias = np.abs(estimates.mean(axis=0) - ANGLES * 2) / np.pi
    assert bias[:4].max() < of_dense
    assert bias[4:].max() < of_sparse


def test_orthogonal_circulant_warns_where_it_is_degenerate(key):
    with pytest.warns(UserWarning, match="only the quadrant"):
        matrices.orthogonal_circulant(key, (64, 2))

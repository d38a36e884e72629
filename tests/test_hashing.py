import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import sh_jax as sh
from tests.helpers import assert_codes_match, gaussian, python, two_device_mesh

# One family for each native method: convolution, windows and blocks.
METHODS = pytest.mark.parametrize("matrix", ["orthogonal_circulant", "random", "bin_perm"])


@given(
    n=st.integers(1, 700),
    k=st.integers(1, 700),
    family=st.sampled_from(sorted(set(sh.matrices.FAMILIES) - {"psi_regular"})),
    pipeline=st.sampled_from(["short", "extended", "bare"]),
)
def test_any_size_matches_dense(n, k, family, pipeline):
    @jax.jit
    def both(key, x):
        hasher = sh.make_hasher(key, n, k, family, pipeline)
        return hasher.encode(x), hasher.dense()

    codes, dense = both(jax.random.key(0), x := gaussian(18, n))
    assert_codes_match(codes, x @ np.asarray(dense, np.float64).T)


def test_four_vectors_of_ten_bits(key):
    hasher, x = sh.make_hasher(key, 20, 10), gaussian(4, 20)
    codes = np.asarray(hasher.encode(x))
    assert codes.shape == (4, 2)
    assert not (codes[:, 1] & 0x3F).any()
    np.testing.assert_allclose(sh.estimate_angle(codes, hasher.encode(-x), bits=10), np.pi)


@pytest.mark.parametrize("leading", [(), (2, 3), (0,), (2, 0)])
@METHODS
def test_leading_axes_are_kept(backend, key, leading, matrix):
    hasher, x = sh.make_hasher(key, 96, 90, matrix), gaussian(*leading, 96)
    assert hasher.encode(x).shape == (*leading, 12)
    assert hasher.project(x).shape == hasher(x).shape == (*leading, 90)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.ones((4, 7)), r"\(\.\.\., 8\), got \(4, 7\)"),
        (1.0, r"got \(\)"),
        (np.ones(8, complex), "real numbers.*complex128"),
        (["a"] * 8, "real numbers.*U1"),
        ([[1] * 8, [1]], "rectangular"),
        (np.ma.masked_equal(np.arange(8), 3), "masked"),
    ],
)
def test_bad_vectors_are_refused(key, x, cause):
    with pytest.raises(sh.InputError, match=cause):
        sh.make_hasher(key, 8, 8).encode(x)


def read_only_memmap(x, folder):
    np.save(folder / "données x.npy", x.astype(np.float32))
    return np.load(folder / "données x.npy", mmap_mode="r")


FORMS = {
    "list": lambda x, _: x.tolist(),
    "float64": lambda x, _: x.astype(np.float64),
    "float16": lambda x, _: x.astype(np.float16),
    "bfloat16": lambda x, _: jnp.asarray(x, jnp.bfloat16),
    "numpy bfloat16": lambda x, _: x.astype(jnp.bfloat16),
    "uint8": lambda x, _: x.astype(np.uint8),
    "bool": lambda x, _: x > 100,
    "past int32": lambda x, _: x.astype(np.int64) << 40,
    "big-endian": lambda x, _: x.astype(">f4"),
    "fortran": lambda x, _: np.asfortranarray(x, np.float32),
    "strided": lambda x, _: np.repeat(x, 2, axis=1).astype(np.float32)[:, ::2],
    "memmap": read_only_memmap,
    "dataframe": lambda x, _: pd.DataFrame(x).astype({0: "Int64", 1: float}),
    "torch": lambda x, _: pytest.importorskip("torch").tensor(x * 1.0, requires_grad=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_codes_of_its_float32_copy(key, form, tmp_path):
    x = FORMS[form](np.random.default_rng(0).integers(0, 256, (800, 96)), tmp_path)
    plain = np.array(x.detach().numpy() if form == "torch" else x).astype(np.float32)
    hasher = sh.make_hasher(key, 96, 96)
    np.testing.assert_array_equal(hasher.encode(x), hasher.encode(jnp.asarray(plain)))
    np.testing.assert_array_equal(sh.Index.build(key, x).codes, sh.Index.build(key, plain).codes)


@pytest.mark.parametrize("offset", [1, 4, 15])
def test_unaligned_numpy_arrays(key, offset):
    hasher, x = sh.make_hasher(key, 96, 96), gaussian(96_016)[offset:][:96_000].reshape(-1, 96)
    np.testing.assert_array_equal(hasher.encode(x), hasher.encode(jnp.array(x)))


def test_large_inputs_are_converted_in_chunks(key, monkeypatch):
    hasher, x = sh.make_hasher(key, 96, 96), gaussian(2, 25, 96)
    wanted = hasher.encode(x)
    monkeypatch.setattr("sh_jax.limits.CHUNK_VALUES", 1000)
    np.testing.assert_array_equal(hasher.encode(x.astype(np.float64)), wanted)


@METHODS
@pytest.mark.parametrize("pipeline", ["short", "extended"])
def test_rows_do_not_affect_each_other(backend, key, matrix, pipeline):
    hasher, x = sh.make_hasher(key, 96, 96, matrix, pipeline), gaussian(50, 96)
    clean, dirty = np.asarray(hasher.encode(x)), x.copy()
    dirty[7, 3], dirty[8, 0], dirty[9] = np.nan, np.inf, 0
    dirty[10] *= 2.0**126 / 2
    dirty[11] *= 2.0**-110
    codes = np.asarray(hasher.encode(dirty))
    np.testing.assert_array_equal(np.delete(codes, [7, 8, 9], 0), np.delete(clean, [7, 8, 9], 0))
    assert (codes[9] == 255).all()


@pytest.mark.parametrize("scale", [1e300, 1e-300])
def test_float64_beyond_the_range_of_float32(backend, key, scale):
    hasher, x = sh.make_hasher(key, 96, 96), gaussian(5, 96)
    np.testing.assert_array_equal(hasher.encode(x * np.float64(scale)), hasher.encode(x))


@METHODS
def test_a_projection_does_not_depend_on_its_batch(key, matrix):
    hasher, x = sh.make_hasher(key, 100, 100, matrix), gaussian(50, 100)
    together = np.asarray(hasher.project(x))
    np.testing.assert_array_equal(hasher.project(x[31]), together[31])
    np.testing.assert_array_equal(hasher.project(x[30:32]), together[30:32])


def test_keys(key):
    x = gaussian(3, 16)
    legacy = sh.make_hasher(jax.random.PRNGKey(0), 16, 64)
    np.testing.assert_array_equal(legacy.encode(x), sh.make_hasher(key, 16, 64).encode(x))
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        sh.make_hasher(0, 16, 64)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"matrix": "circulent"}, "Did you mean 'circulant'"),
        ({"pipeline": "long"}, "Unknown pipeline"),
        ({"bits": 0}, "bits must be at least 1"),
        ({"dim": 2.5}, "dim must be an integer"),
        ({"block": 3}, "option 'block'"),
        ({"matrix": "circulant", "direction": "up"}, "direction"),
    ],
)
def test_bad_arguments_are_named(key, arguments, cause):
    with pytest.raises(sh.InputError, match=cause):
        sh.make_hasher(key, **{"dim": 8, "bits": 8, **arguments})


def test_a_drawn_matrix(key):
    matrix, x = sh.matrices.toeplitz(key, (5, 8)), gaussian(8)
    np.testing.assert_array_equal(
        sh.make_hasher(key, 8, 5, matrix, "bare").project(x), matrix.apply(x)
    )
    with pytest.raises(sh.InputError, match=r"\(5, 6\), got \(5, 8\)"):
        sh.make_hasher(key, 6, 5, matrix)


def test_the_host_projection_stays_out_of_trees_traces_and_pickles(key):
    hasher, x = sh.make_hasher(key, 96, 200, "bin_circ", "extended"), gaussian(3, 96)
    before = pickle.dumps(hasher)
    first_used_under_jit = jax.jit(lambda: hasher.project(x))()
    assert hasher.host_projection() is hasher.host_projection() is not None
    assert pickle.dumps(hasher) == before
    np.testing.assert_array_equal(hasher.project(x), first_used_under_jit)
    doubled = jax.tree.map(lambda leaf: 2 * leaf if leaf.dtype == np.float32 else leaf, hasher)
    np.testing.assert_array_equal(doubled.project(x), 2 * first_used_under_jit)
    assert jax.jit(sh.Hasher.host_projection)(hasher) is None


def test_a_forked_worker_loads_a_hasher_and_hashes(key, tmp_path):
    for number, matrix in enumerate(["toeplitz", "bin_perm", "random"]):
        sh.save(tmp_path / str(number), sh.make_hasher(key, 600, 600, matrix, "extended"))
    code = """
import os, signal, sys, jax, numpy as np, sh_jax as sh
def codes():
    hashers = [sh.load(f"{sys.argv[1]}/{number}") for number in range(3)]
    return [np.asarray(hasher.encode(np.arange(600.0))) for hasher in hashers]
wanted = codes()
jax.clear_caches()
if not os.fork():
    signal.alarm(200)
    os._exit(int(not np.array_equal(codes(), wanted)))
print(os.wait()[1])
"""
    assert python(code, tmp_path).stdout.strip() == "0"


def test_x64_mode_gives_the_same_results():
    code = """
import jax, numpy as np, sh_jax as sh
key, x = jax.random.key(0), np.random.default_rng(0).normal(size=(30, 96))
for matrix in ("orthogonal_circulant", "bin_perm"):
    codes = sh.make_hasher(key, 96, 40, matrix, "extended").encode(jax.numpy.asarray(x))
    print(codes.tolist(), sh.nearest(codes, codes, 2).ids.tolist())
print(sh.Index.build(key, x, ids=np.arange(30) + 2**60).search(x, 2).ids.tolist())
"""
    setting = "import os; os.environ['JAX_ENABLE_X64'] = '{}'"
    narrow, wide = (python(setting.format(on) + code, check=True).stdout for on in (0, 1))
    assert narrow == wide
    assert str(2**60 + 29) in wide


def test_importing_loads_little_and_sets_nothing():
    code = """
import sys, jax
before, modules = dict(jax.config.values), {name.split(".")[0] for name in sys.modules}
import sh_jax as sh
sh.make_hasher, sh.Index, sh.save, sh.nearest
added = {name.split(".")[0] for name in sys.modules} - modules - sys.stdlib_module_names
print(sorted(added), dict(jax.config.values) == before)
"""
    assert python(code).stdout.strip() == "['sh_jax'] True"


@pytest.mark.parametrize("matrix", ["circulant", "bin_perm", "fastfood"])
def test_linear_transpose_with_rank_promotion_forbidden(backend, key, matrix):
    x, y = gaussian(4, 96), gaussian(4, 130, seed=1)

    @jax.jit
    def results(key):
        hasher = sh.make_hasher(key, 96, 130, matrix, "extended")
        (pulled,) = jax.linear_transpose(hasher.project, x)(y)
        codes = hasher.encode(x)
        return pulled, hasher.dense(), sh.hamming(codes[0], codes)

    with jax.numpy_rank_promotion("raise"):
        pulled, dense, distances = results(key)
    np.testing.assert_allclose(pulled, y @ np.asarray(dense, np.float64), atol=1e-3)
    assert distances[0] == 0


def test_linear_transpose_through_vmap_and_shard_map(backend):
    x, cut = gaussian(4, 3, 16), jax.sharding.PartitionSpec("x")
    mapped = jax.shard_map(
        jax.vmap(sh.hadamard, 1, 1), mesh=two_device_mesh(), in_specs=cut, out_specs=cut
    )
    (pulled,) = jax.jit(jax.linear_transpose(mapped, x))(x)
    np.testing.assert_allclose(pulled, x @ scipy.linalg.hadamard(16) / 4, atol=1e-5)


def test_linear_transpose_of_more_rows_than_one_block(backend, key):
    hasher, y = sh.make_hasher(key, 4096, 4096), gaussian(300, 4096)
    (pulled,) = jax.jit(jax.linear_transpose(hasher.project, y))(y)
    np.testing.assert_allclose(hasher.project(pulled) / 4096, y, atol=1e-4)  # It is orthogonal.


REDUCTIONS = {
    "sum of signs": lambda h, x, xp: h(x).sum(),
    "squares": lambda h, x, xp: xp.square(h(x[:200]) - h(x[200:])).sum(),
    "L1": lambda h, x, xp: xp.abs(h(x[:200]) - h(x[200:])).sum(axis=1).max(),
    "angles of signs": lambda h, x, xp: xp.abs(
        sh.estimate_angle(h(x[:200]), h(x[200:])) - 1
    ).mean(),
    "angles of codes": lambda h, x, xp: xp.abs(
        sh.estimate_angle(h.encode(x[:200]), h.encode(x[200:]), h.bits) - 1
    ).mean(),
    "drawn signs": lambda h, x, xp: xp.abs(h(x) - h.column_signs[:64]).sum(),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_that_is_fused_with_the_hasher(key, name):
    """jaxlib 0.10.2 miscompiles int8 arithmetic that it fuses into a sum of floats on a CPU."""
    reduce, keys, x = REDUCTIONS[name], jax.random.split(key, 2), gaussian(400, 128)

    def draw(key):
        return sh.make_hasher(key, 128, 64, "random")

    fused = jax.jit(jax.vmap(lambda key, x: reduce(draw(key), x, jnp), (0, None)))
    wanted = [reduce(draw(key), x, np) for key in keys]
    np.testing.assert_allclose(fused(keys, x), wanted, rtol=1e-4)

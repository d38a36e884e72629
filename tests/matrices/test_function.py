"""`hadamard`, and matrices that are given as a function or as an array."""

import doctest
import functools
import importlib
import pickle

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec

import sh_jax as sh
from sh_jax.matrices import from_function
from tests.helpers import assert_codes_match, gaussian, two_device_mesh
from tests.matrices.own import spinner, spinner_entries


@pytest.mark.parametrize("shape", [(1,), (2, 3, 8), (0, 4), (3, 256)])
def test_hadamard_is_sylvesters(backend, shape):
    x, n = gaussian(*shape), shape[-1]
    np.testing.assert_allclose(sh.hadamard(x), x @ scipy.linalg.hadamard(n) / n**0.5, atol=1e-5)


def test_hadamard_under_transformations(backend):
    x, wanted = gaussian(3, 16), scipy.linalg.hadamard(16) / 4
    np.testing.assert_allclose(jax.jit(jax.vmap(sh.hadamard))(x), x @ wanted, atol=1e-5)
    np.testing.assert_allclose(jax.jacrev(sh.hadamard)(x[0]), wanted, atol=1e-6)
    np.testing.assert_allclose(sh.hadamard(np.arange(16)), np.arange(16) @ wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.ones((2, 6)), r"power of two, got shape \(2, 6\)\. Pad it with zeros to 8"),
        (np.ones(0), "power of two"),
        (1.0, r"got \(\)"),
        (np.ones(4, complex), "real numbers"),
    ],
)
def test_hadamard_refuses(x, cause):
    with pytest.raises(sh.InputError, match=cause):
        sh.hadamard(x)


@settings(max_examples=5)
@given(
    n=st.integers(1, 40),
    k=st.integers(1, 40),
    pipeline=st.sampled_from(["short", "extended", "bare"]),
)
def test_a_function_and_an_array_hash_as_the_family_with_their_entries(key, n, k, pipeline):
    built_in, x = sh.make_hasher(key, n, k, "toeplitz", pipeline), gaussian(2, 3, n)
    entries = np.asarray(built_in.matrix.dense())
    wanted = x @ np.asarray(built_in.dense(), np.float64).T
    function = from_function(lambda v, x: x @ v["rows"].T, {"rows": entries}, entries.shape)
    for matrix in (function, entries):
        hasher = sh.make_hasher(key, n, k, matrix, pipeline)
        projection, codes, dense = jax.jit(lambda h: (h.project(x), h.encode(x), h.dense()))(hasher)
        np.testing.assert_allclose(projection, wanted, atol=1e-4)
        np.testing.assert_allclose(dense, built_in.dense(), atol=1e-5)
        assert_codes_match(codes, wanted)


def test_a_function_under_transformations(backend, key):
    matrix, x = spinner(key, (10, 32)), gaussian(4, 32)
    hasher = sh.make_hasher(key, 32, 10, matrix)
    whole = spinner_entries(matrix) * np.asarray(hasher.column_signs)
    cut = PartitionSpec("x")
    sharded = jax.shard_map(
        sh.Hasher.project, mesh=two_device_mesh(), in_specs=(PartitionSpec(), cut), out_specs=cut
    )
    np.testing.assert_allclose(matrix.dense(), spinner_entries(matrix), atol=1e-6)
    np.testing.assert_allclose(jax.vmap(hasher.project)(x), x @ whole.T, atol=1e-5)
    np.testing.assert_allclose(jax.jit(sharded)(hasher, x), x @ whole.T, atol=1e-5)
    np.testing.assert_allclose(jax.jacrev(hasher.project)(x[0]), whole, atol=1e-6)
    np.testing.assert_array_equal(hasher(x), np.sign(x @ whole.T))
    np.testing.assert_array_equal(hasher.encode(x * np.float64(1e300)), hasher.encode(x))
    assert hasher.encode(x[:0]).shape == (0, 2)


def test_gradients_reach_the_values():
    def total(scales):
        return from_function(jnp.multiply, scales, (3, 3)).apply(np.array([1.0, 2, 3])).sum()

    np.testing.assert_array_equal(jax.grad(total)(jnp.ones(3)), [1, 2, 3])


def test_draws_of_one_family_share_a_program_and_stack(key):
    keys, x = jax.random.split(key), gaussian(16)
    first, second = (spinner(key, (4, 16)) for key in keys)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, second)
    together = jax.vmap(lambda matrix: matrix.apply(x))(stacked)
    np.testing.assert_allclose(together, [first.apply(x), second.apply(x)], atol=1e-6)
    with pytest.raises(sh.InputError, match="batch of matrices"):
        stacked.apply(x)


def test_functions_that_differ_never_share_a_program():
    def scaled_by(factor):
        return from_function(lambda _, x: x * factor, None, (1, 1)).apply([1.0]).item()

    factors = [2, 3.5, np.array([4.0]), np.array([5.0]), jnp.array(6.0)]
    assert [scaled_by(factor) for factor in factors] == [2, 3.5, 4, 5, 6]

    notebook = {}
    exec("def apply(_, x): return helper(x)", notebook)
    for cell, wanted in [
        ("SCALE = 2\ndef helper(x): return SCALE * x", 2),
        ("SCALE = 3", 3),
        ("def helper(x, again=True): return helper(-x, False) if again else x", -1),
    ]:
        exec(cell, notebook)
        assert from_function(notebook["apply"], None, (1, 1)).apply([1.0]).item() == wanted


def test_a_hasher_of_a_function_can_be_copied_to_another_process(key):
    hasher = sh.make_hasher(key, 16, 4, spinner(key, (4, 16)))
    assert pickle.loads(pickle.dumps(hasher)).same_map(hasher)


def test_a_functions_matmul_has_full_precision_on_a_tpu():
    matrix = from_function(lambda rows, x: x @ rows.T, gaussian(3, 4), (3, 4))
    program = jax.export.export(jax.jit(sh.matrices.Matrix.apply), platforms=["tpu"])
    assert "precision = [HIGHEST, HIGHEST]" in program(matrix, gaussian(2, 4)).mlir_module()


@pytest.mark.parametrize(
    ("apply", "values", "cause"),
    [
        (lambda _, x: x, (), r"\(\.\.\., 8\) to \(\.\.\., 4\).*returned \(2, 8\)"),
        (lambda _, x: x[:4], (), r"returned \(2, 8\)"),
        (lambda _, x: x[0, :4], (), r"returned \(4,\)"),
        (lambda _, x: None, (), "returned a NoneType"),
        (lambda _, x: jnp.fft.fft(x)[..., :4], (), "real numbers, got complex64"),
        (lambda _, x: x[..., :4], {"name": "text"}, "holds a str"),
        (np.ones(3), (), "apply must be a function"),
    ],
)
def test_a_wrong_function_is_refused_at_once(apply, values, cause):
    with pytest.raises(sh.InputError, match=cause):
        from_function(apply, values, (4, 8))


def test_drawn_values_outside_values_are_refused_under_vmap(key):
    def hidden(key):
        signs = jax.random.rademacher(key, (4,))
        return from_function(lambda _, x: x * signs, None, (4, 4))

    with pytest.raises(sh.InputError, match="Pass every such array in values"):
        jax.vmap(hidden)(jax.random.split(key))


def test_an_array_is_copied_and_may_be_traced(key):
    entries, x = gaussian(3, 5), gaussian(5, seed=1)
    make = functools.partial(sh.make_hasher, key, 5, 3, pipeline="bare")
    hasher, wanted = make(entries), entries @ x
    gradient = jax.grad(lambda entries: make(entries).project(x).sum())(entries)
    np.testing.assert_allclose(gradient, [x] * 3, atol=1e-6)
    entries[:] = 0
    np.testing.assert_allclose(hasher.project(x), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((5, 3)), r"shape \(3, 5\), got \(5, 3\)"),
        (np.ones(5), r"\(bits, dim\), got \(5,\)"),
        (np.full((3, 5), np.nan), "row 0 has NaN"),
        (np.full((3, 5), 1e300), "as float32: row 0 has infinity"),
        (np.ones((3, 5), complex), "real numbers"),
        (spinner, "matrices.register"),
        (None, "a family's name, a Matrix or an array, got None"),
    ],
)
def test_what_is_no_matrix_is_refused(key, matrix, cause):
    with pytest.raises(sh.InputError, match=cause):
        sh.make_hasher(key, 5, 3, matrix)


def test_theory_does_not_guess_a_pattern(key):
    for matrix in (spinner(key, (4, 8)), sh.make_hasher(key, 8, 4, np.ones((4, 8))).matrix):
        for measure in (sh.theory.psi, sh.theory.chromatic_number):
            with pytest.raises(sh.InputError, match="psi_regular"):
                measure(matrix)


@pytest.mark.parametrize(
    "name", ["hashing", "matrices.callables", "matrices.function", "matrices.hadamard"]
)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"sh_jax.{name}"))
    assert attempted > failed == 0

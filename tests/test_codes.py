import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sh_jax as sh
from tests.helpers import gaussian, plain_distances, python, random_codes


def test_hamming_broadcasts():
    a, b = random_codes(4, 77), random_codes(6, 77, seed=1)
    np.testing.assert_array_equal(sh.hamming(a[:, None], b), plain_distances(a, b))


@pytest.mark.parametrize("function", [sh.hamming, sh.nearest])
def test_bad_codes_are_refused(function):
    with pytest.raises(sh.InputError, match=r"\+ 128.*view\(np.uint8\)"):
        function(np.int8([[-128]]), np.int8([[0]]))
    with pytest.raises(sh.InputError, match=r"has 2 bytes and \w+ has 3 bytes"):
        function(random_codes(1, 2), random_codes(1, 3))
    with pytest.raises(sh.InputError, match="float64"):
        function(np.ones((1, 2)), np.ones((1, 2)))


def test_bits_must_fit_the_codes():
    with pytest.raises(sh.InputError, match="9 to 16 bits"):
        sh.estimate_angle(random_codes(2), random_codes(2), bits=2)


def test_float_hashes_give_the_papers_l1_estimate():
    a, b = np.tanh(gaussian(4, 1, 10)), np.tanh(gaussian(6, 10, seed=1))
    wanted = np.pi * np.abs(a.astype(np.float64) - b).sum(axis=-1) / 20
    np.testing.assert_allclose(sh.estimate_angle(a, b), wanted, rtol=1e-6)
    np.testing.assert_allclose(sh.estimate_angle(a.tolist(), b, bits=10), wanted, rtol=1e-6)
    rounded = sh.estimate_angle(jnp.asarray(a, jnp.bfloat16), b.astype(np.float16))
    assert rounded.dtype == np.float32
    np.testing.assert_allclose(rounded, wanted, atol=0.01)


def test_signs_give_the_angle_of_their_codes(key):
    hasher, x = sh.make_hasher(key, 20, 10), gaussian(4, 20)
    signs, codes = hasher(x), hasher.encode(x)
    np.testing.assert_allclose(
        sh.estimate_angle(signs[0], signs), sh.estimate_angle(codes[0], codes, 10), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((random_codes(2), random_codes(2)), "need bits=.*9 to 16 bits"),
        ((np.ones(2), np.ones(2), 16), "bits is 16, but these float hashes have 2"),
        ((np.ones(2), np.ones(1)), r"b must have shape \(\.\.\., 2\)"),
        ((np.ones(0), np.ones(0)), "at least 1"),
        ((np.ones((3, 2)), np.ones((4, 2))), "do not broadcast"),
        ((np.ones(2), random_codes(2), 16), "a must be packed uint8 codes"),
    ],
)
def test_hashes_that_do_not_fit_are_refused(arguments, cause):
    with pytest.raises(sh.InputError, match=cause):
        sh.estimate_angle(*arguments)


def test_the_straight_through_sign():
    y = jnp.array([-1e30, -0.5, -0.0, 0.0, 1e-30, 40.0, np.inf], jnp.bfloat16)
    signs, slopes = jax.vmap(jax.value_and_grad(sh.straight_through_sign))(y)
    assert signs.dtype == jnp.bfloat16
    assert signs.tolist() == [-1, -1, 1, 1, 1, 1, 1]
    assert slopes.tolist() == [1] * 7


def test_a_forked_worker_gets_the_same_answers_without_xla():
    code = """
import os, signal, jax, numpy as np, sh_jax as sh
x = np.random.default_rng(0).normal(size=(400, 64))
hasher = sh.make_hasher(jax.random.key(0), 64, 500, "random")
def answers():
    codes, signs = np.asarray(hasher.encode(x)), np.asarray(hasher(x))
    return [np.asarray(answer) for answer in (
        sh.hamming(codes[:, None], hasher.encode(x)),
        sh.hamming(codes[0], codes[1]),
        sh.estimate_angle(codes[0], codes[1], 500),
        sh.estimate_angle(signs[0], hasher(x)),
    )]
wanted = answers()
jax.clear_caches()
if not os.fork():
    signal.alarm(60)
    os._exit(int(any(a.dtype != b.dtype or (a != b).any() for a, b in zip(answers(), wanted))))
print(os.wait()[1])
"""
    assert python(code).stdout.strip() == "0"

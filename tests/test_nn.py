import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sh_jax as sh
from sh_jax.nn import HashLayer
from tests.helpers import gaussian


def test_the_layer_is_frozen_and_survives_a_checkpoint(key):
    model, x = (
        nn.Sequential([HashLayer(24, "bin_circ", options={"block": 3}), nn.Dense(2)]),
        gaussian(5, 10),
    )
    variables = jax.jit(model.init)(key, x)
    assert list(variables["params"]) == ["layers_1"]
    other = model.init(jax.random.key(1), x)
    restored = flax.serialization.msgpack_restore(flax.serialization.to_bytes(variables))
    np.testing.assert_array_equal(model.apply(restored, x), model.apply(variables, x))
    assert not np.allclose(model.apply(other, x), model.apply(variables, x))


def test_signs_codes_and_phi_come_from_one_linear_map(key):
    x, linear = gaussian(5, 10), HashLayer(16, phi=lambda y: y)
    variables = linear.init(key, x)
    projection = np.asarray(linear.apply(variables, x))
    jacobian = jax.jacrev(lambda v: linear.apply(variables, v))(jnp.zeros(10))
    np.testing.assert_allclose(x @ jacobian.T, projection, atol=1e-5)
    np.testing.assert_array_equal(HashLayer(16).apply(variables, x), np.sign(projection))
    np.testing.assert_array_equal(
        linear.apply(variables, x, method="encode"), np.packbits(projection >= 0, axis=1)
    )
    with pytest.raises(sh.InputError, match="11 columns"):
        linear.apply(variables, gaussian(5, 11))
    with pytest.raises(sh.InputError, match="other settings"):
        HashLayer(16, "circulant").apply(variables, x)

import json
from pathlib import Path

import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import sh_jax as sh
from sh_jax.nn import HashLayer
from tests.helpers import gaussian
from tests.matrices.own import registered, spinner
from tests.nn.layers import LAYERS, PROBES

V1 = Path(__file__).parent / "nn/v1"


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


def through_orbax(tree, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "checkpoint", jax.tree.map(jnp.zeros_like, tree))


@pytest.mark.parametrize("name", LAYERS)
def test_variables_stored_by_the_first_release_still_apply(name):
    layer, stored = LAYERS[name], (V1 / f"{name}.msgpack").read_bytes()
    expected = json.loads((V1 / "expected.json").read_text())[name]
    fresh = layer.init(jax.random.key(7), PROBES)
    as_stored = flax.serialization.msgpack_restore(stored)
    into_a_target = flax.serialization.from_bytes(jax.tree.map(np.zeros_like, fresh), stored)
    for variables in (as_stored, into_a_target):
        np.testing.assert_array_equal(layer.apply(variables, PROBES), expected)


def test_orbax_round_trips_layers_and_hashers(key, tmp_path):
    x = gaussian(5, 16)
    with registered(spinner=spinner):
        layers = [HashLayer(8), HashLayer(8, "spinner"), HashLayer(40, "bin_perm", "extended")]
        hashers = [
            sh.make_hasher(key, 16, 8, matrix, pipeline)
            for matrix, pipeline in [
                ("circulant", "short"),
                ("bin_circ", "extended"),
                ("random", "bare"),
                ("spinner", "short"),
                (gaussian(8, 16), "short"),
            ]
        ]
        state = {"layers": [layer.init(key, x) for layer in layers], "hashers": hashers}
        restored = through_orbax(state, tmp_path)
        for layer, old, new in zip(layers, state["layers"], restored["layers"], strict=True):
            np.testing.assert_array_equal(layer.apply(new, x), layer.apply(old, x))
    for old, new in zip(hashers, restored["hashers"], strict=True):
        np.testing.assert_array_equal(new.encode(x), old.encode(x))


def test_a_layer_leaves_a_familys_empty_arrays_out_of_its_constants(key):
    def padded(key, shape):
        values = {"extra": jnp.zeros((0, shape[1])), "rows": jax.random.normal(key, shape)}
        return sh.matrices.from_function(
            lambda v, x: x @ jnp.concatenate([v["extra"], v["rows"]]).T, values, shape
        )

    with registered(padded=padded):
        layer, x = HashLayer(3, "padded", "bare"), gaussian(5, 4)
        variables = layer.init(key, x)
        (rows,) = jax.tree.leaves(variables)
        np.testing.assert_array_equal(layer.apply(variables, x), np.sign(x @ rows.T))


class Model(nnx.Module):
    def __init__(self, rngs):
        self.hasher = nnx.Variable(sh.make_hasher(rngs.params(), dim=10, bits=8))
        self.head = nnx.Linear(8, 1, rngs=rngs)

    def __call__(self, x):
        return self.head(self.hasher(x))


def test_a_hasher_in_an_nnx_model_is_frozen_and_checkpointed(tmp_path):
    model, x = Model(nnx.Rngs(0)), gaussian(30, 10)
    codes, before = model.hasher.encode(x), model(x)
    optimizer = nnx.Optimizer(model, optax.sgd(0.1), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: jnp.square(model(x)).mean())(model))

    step(model, optimizer)
    assert np.square(model(x)).mean() < np.square(before).mean()
    np.testing.assert_array_equal(model.hasher.encode(x), codes)

    other = Model(nnx.Rngs(1))
    nnx.update(other, through_orbax(nnx.state(model), tmp_path))
    np.testing.assert_array_equal(other(x), model(x))

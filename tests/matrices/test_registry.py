"""Registered families: their names, options, fingerprints and saved files."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sh_jax as sh
from sh_jax.matrices import from_function, register, registry
from sh_jax.matrices.fingerprint import fingerprint, same_fingerprint
from sh_jax.storage import container, hashers
from tests.helpers import gaussian
from tests.matrices.own import registered, spinner, spinner_entries

BIN_CIRC8 = functools.partial(sh.matrices.bin_circ, block=8)
CELL = """
def scaled(key, shape):
    return jnp.full(shape, {})
register("scaled", scaled)
register("block", functools.partial(sh.matrices.bin_circ, block=2))
register("nameless", lambda key, shape: jnp.ones(shape))
"""


@pytest.fixture(autouse=True)
def families():
    with registered(spinner=spinner, bin_circ8=BIN_CIRC8):
        yield


def test_a_name_works_in_hashers_and_indexes(key):
    x = gaussian(40, 32)
    hasher = sh.make_hasher(key, 32, 10, "spinner", "bare", rounds=2)
    assert repr(hasher) == "Hasher(dim=32, bits=10, matrix='spinner', pipeline='bare')"
    np.testing.assert_allclose(hasher.project(x), x @ spinner_entries(hasher.matrix).T, atol=1e-5)
    np.testing.assert_array_equal(
        sh.make_hasher(key, 32, 10, "bin_circ8").encode(x),
        sh.make_hasher(key, 32, 10, "bin_circ", block=8).encode(x),
    )
    index = sh.Index.build(key, x, matrix="spinner")
    entries = sh.make_hasher(key, 32, 32, "spinner").matrix.dense()
    np.testing.assert_array_equal(index.search(x, 1).ids[:, 0], np.arange(40))
    np.testing.assert_array_equal(sh.Index.build(key, x, matrix=entries).codes, index.codes)
    assert "spinner" not in sh.matrices.FAMILIES
    with pytest.raises(sh.InputError, match="Did you mean 'spinner'"):
        sh.make_hasher(key, 32, 10, "spiner")


def test_vmap_over_keys_equals_a_loop(key):
    keys, x = jax.random.split(key, 3), gaussian(5, 20)
    draw = functools.partial(sh.make_hasher, dim=20, bits=16, matrix="spinner", pipeline="extended")
    batch = jax.jit(jax.vmap(draw))(keys)
    together = jax.vmap(lambda hasher: hasher.encode(x))(batch)
    np.testing.assert_array_equal(together, [draw(key).encode(x) for key in keys])
    with pytest.raises(sh.InputError, match="batch of hashers"):
        batch.encode(x)


def test_a_cell_may_run_twice_and_be_edited(key):
    draw = jax.jit(lambda key: sh.make_hasher(key, 1, 1, "scaled").matrix.dense())
    notebook = dict(globals())
    for entry in (2.0, 2.0, 3.0):
        exec(CELL.format(entry), notebook)
    assert draw(key) == 3
    exec(CELL.format(4.0), notebook)
    assert draw(key) == 4


def with_block(block):
    def family(key, shape):
        return sh.matrices.bin_circ(key, shape, block=block)

    return family


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (spinner, sh.matrices.circulant),
        (BIN_CIRC8, functools.partial(sh.matrices.bin_circ, block=2)),
        (with_block(2), with_block(3)),
        (lambda key, shape: jnp.ones(shape), lambda key, shape: -jnp.ones(shape)),
    ],
)
def test_another_family_cannot_take_a_name(first, second):
    register("mine", first)
    with pytest.raises(sh.InputError, match="'mine' is taken by another family"):
        register("mine", second)


def test_a_name_can_be_taken_on_purpose(key):
    register("spinner", sh.matrices.circulant, replace=True)
    assert sh.make_hasher(key, 6, 3, "spinner").matrix.layout == "shifted"


@pytest.mark.parametrize(
    ("name", "family", "cause"),
    [
        ("circulant", spinner, "taken by a built-in family"),
        ("baseline", spinner, "runs without hashing"),
        ("", spinner, "letter or a digit"),
        ("a,b", spinner, "got 'a,b'"),
        (spinner, "name", "string as the name"),
        ("mine", np.ones((2, 2)), "must be a function.*got ndarray"),
        ("mine", lambda key: None, r"its arguments are \(key\)"),
    ],
)
def test_a_bad_registration(name, family, cause):
    with pytest.raises(sh.InputError, match=cause):
        register(name, family, replace=True)


def test_a_family_gets_only_the_options_that_it_accepts(key):
    register("any", lambda key, shape, **options: sh.matrices.circulant(key, shape, **options))
    register("none", lambda key, shape: jnp.ones(shape))
    register("fixed", functools.partial(sh.matrices.circulant, repeat_rows=False))
    offer = {"repeat_rows": True}
    taking = [name for name in registry.names() if registry.accepted_options(name, offer)]
    assert taking == [*sh.matrices.FAMILIES, "bin_circ8", "any"]
    with pytest.raises(sh.InputError, match=r"option 'round'\. Did you mean 'rounds'"):
        sh.make_hasher(key, 8, 8, "spinner", round=2)
    with pytest.raises(sh.InputError, match="'none' takes no options"):
        sh.make_hasher(key, 8, 8, "none", block=2)


UNSEEDED = itertools.count(1)


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (lambda key, shape: sh.matrices.random(key, shape[::-1]), r"\(4, 6\).*shape \(6, 4\)"),
        (lambda key, shape: None, "must return a Matrix.*NoneType"),
        (spinner, r"'mine' cannot draw a \(4, 6\) matrix. hadamard needs"),
        (lambda key, shape: np.asarray(jax.random.normal(key, shape)), "must work under jax.jit"),
        (lambda key, shape: gaussian(*shape, seed=next(UNSEEDED)), "two different matrices"),
        (lambda key, shape: jnp.log(jax.random.normal(key, shape)), "NaN"),
    ],
)
def test_a_family_that_is_unfit_for_an_experiment(family, cause):
    register("mine", family)
    with pytest.raises(sh.InputError, match=cause):
        registry.specimen("mine", (4, 6), {})


def test_a_fingerprint_sees_one_entry_but_not_rounding(key):
    matrix = spinner(key, (64, 64))
    entries = spinner_entries(matrix)

    def matches(entries):
        other = sh.make_hasher(key, 64, 64, entries).matrix
        return same_fingerprint(fingerprint(matrix), fingerprint(other))

    assert matches(entries * (1 + 1e-5 * gaussian(64, 64)))
    assert not matches(entries[::-1])
    entries[40, 7] += 1 / 8
    assert not matches(entries)


def odd_values(key, shape, scales=(1,)):
    """Values of types that the file has no name for."""

    def apply(values, x):
        spread = jax.random.normal(values["key"], shape) * values["half"] * scales[-1]
        return (x * values["phase"]).real @ spread.T

    phase = jnp.exp(1j * jax.random.normal(key, shape[1:]))
    return from_function(apply, {"key": key, "phase": phase, "half": jnp.bfloat16(0.5)}, shape)


@pytest.mark.parametrize(
    ("matrix", "options", "is_new"),
    [
        ("spinner", {"rounds": np.int64(2)}, True),
        ("odd", {"scales": (1, 3)}, True),
        ("bin_circ8", {}, False),
        (gaussian(10, 16), {}, True),
    ],
    ids=["function", "odd values", "built-in layout", "array"],
)
def test_saving_round_trips(tmp_path, matrix, options, is_new):
    register("odd", odd_values)
    hasher, x = (
        sh.make_hasher(jax.random.key(5), 13, 10, matrix, "extended", **options),
        gaussian(13),
    )
    sh.save(tmp_path / "h.shj", hasher)
    loaded = sh.load(tmp_path / "h.shj")
    np.testing.assert_array_equal(loaded.project(x), hasher.project(x))
    assert loaded.same_map(hasher)
    assert not loaded.same_map(sh.make_hasher(jax.random.key(0), 13, 10, matrix, "extended"))
    assert (tmp_path / "h.shj").read_bytes()[8] == (2 if is_new else 1)


def test_an_index_round_trips(key, tmp_path):
    x = gaussian(40, 32)
    index = sh.Index.build(key, x, matrix="spinner")
    sh.save(tmp_path / "i.shj", index)
    np.testing.assert_array_equal(sh.load(tmp_path / "i.shj").search(x, 3), index.search(x, 3))


def test_loading_needs_the_same_function_and_no_more(key, tmp_path):
    def unmixed(key, shape):
        signs = jax.random.rademacher(key, (3, shape[1]), "float32")
        return from_function(lambda signs, x: (x * signs[0])[..., : shape[0]], signs, shape)

    for name in ("spinner", "bin_circ8"):
        sh.save(tmp_path / name, sh.make_hasher(key, 16, 4, name))
    for other in (unmixed, functools.partial(spinner, rounds=2), sh.matrices.circulant):
        with registered(spinner=other), pytest.raises(sh.InputError, match="not the one that it"):
            sh.load(tmp_path / "spinner")
    with registered():
        with pytest.raises(sh.InputError, match=r"register\('spinner', \.\.\.\) before loading"):
            sh.load(tmp_path / "spinner")
        assert sh.load(tmp_path / "bin_circ8").matrix.family == "bin_circ8"


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    def hidden(key, shape):
        rows = jax.random.normal(key, shape)
        return from_function(lambda _, x: x @ rows.T, None, shape)

    register("hidden", hidden)
    register("odd", odd_values)
    key = jax.random.key(5)
    for matrix, options, cause in [
        (spinner(key, (4, 16)), {}, "never holds code. Register its family"),
        ("odd", {"scales": np.ones(2)}, "options that JSON can hold"),
        ("hidden", {}, "not in values"),
    ]:
        with pytest.raises(sh.InputError, match=cause):
            sh.save(tmp_path / "h.shj", sh.make_hasher(key, 16, 4, matrix, **options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("field", ["family", "shape", "values", "options", "fingerprint"])
def test_a_nonsensical_header_gives_our_error(key, tmp_path, field):
    fields, arrays = hashers.describe_hasher(sh.make_hasher(key, 16, 4, "spinner"))
    for nonsense in (None, 3, "x", [1.0, 2.0], {"x": 1}, [10**400] * 8):
        container.write(
            tmp_path / "f", {**fields, "matrix": {**fields["matrix"], field: nonsense}}, arrays
        )
        with pytest.raises(sh.InputError):
            sh.load(tmp_path / "f")

"""NumPy input: the native kernels called with no XLA, and the padded way where there are none."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sh_jax as sh
from sh_jax import limits
from sh_jax.kernels import threads
from sh_jax.kernels.xla import host
from tests.helpers import assert_codes_match, gaussian, python


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listener(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    jax.jit(lambda x: x + 1)(np.float32(1))
    assert seen.pop(), "JAX no longer reports compiling in this way"
    yield seen
    seen.clear()


@pytest.fixture
def default_threads(monkeypatch):
    yield
    monkeypatch.delenv("SH_JAX_THREADS", raising=False)
    sh.set_threads(None)


@pytest.mark.parametrize(
    ("dim", "bits", "options"),
    [
        (384, 500, {}),
        (1024, 1024, {}),
        (2100, 4200, {"matrix": "half_shift", "pipeline": "extended"}),
        (9000, 100, {"matrix": "toeplitz"}),
        (70, 20, {"matrix": "bin_perm"}),
    ],
)
def test_numpy_and_jax_input_agree_to_the_last_bit(key, dim, bits, options):
    hasher, x = sh.make_hasher(key, dim, bits, **options), gaussian(70, dim)
    x[1] *= 1e37
    x[2] *= 1e-36
    x[3] *= 1e-42  # Below float32's normal range, which XLA takes for zero.
    x[4] = 0
    for method in (hasher.encode, hasher.project, hasher):
        whole = np.asarray(method(jnp.asarray(x)))
        np.testing.assert_array_equal(method(x), whole)
        np.testing.assert_array_equal([method(row) for row in x], whole)
    assert x[3].any()
    assert np.float32(1e-42) * np.float32(2) > 0, "the caller's arithmetic must stay as it was"


@pytest.mark.parametrize(("n", "k"), [(1 << 14, 256), (1 << 17, 256), (50_001, 77)])
def test_few_bits_of_long_vectors_match_numpy(key, n, k):
    hasher, x = sh.make_hasher(key, n, k, "circulant", "bare"), gaussian(3, n)
    g = np.asarray(hasher.matrix.pools[0], np.float64)
    wanted = np.stack([x @ np.roll(g, i) for i in range(k)], axis=1)
    np.testing.assert_allclose(hasher.project(x), wanted, atol=1e-5 * n**0.5)
    assert_codes_match(np.asarray(hasher.encode(x)), wanted)


def test_new_batch_sizes_compile_few_programs(backend, key, compilations):
    hasher, x = sh.make_hasher(key, 50, 21, "circulant"), gaussian(500, 50)
    matrix = np.asarray(hasher.matrix.dense())
    wanted = x @ np.asarray(hasher.dense()).T
    sizes = [0, 1, *np.random.default_rng(0).integers(2, 500, 60)]
    before = len(compilations)
    for size in sizes:
        assert_codes_match(np.asarray(hasher.encode(x[:size])), wanted[:size])
        np.testing.assert_allclose(hasher.project(x[:size]), wanted[:size], atol=1e-4)
        np.testing.assert_allclose(hasher.matrix.apply(x[:size]), x[:size] @ matrix.T, atol=1e-4)
        signs = np.asarray(hasher(x[:size]))
        np.testing.assert_array_equal(signs, np.sign(wanted[:size]))
    # On XLA: four functions at four sizes of block.
    assert len(compilations) - before <= (0 if backend == "native" else 4 * 4)


@given(
    shape=st.lists(st.integers(0, 7), max_size=3), dtype=st.sampled_from("fdb"), flip=st.booleans()
)
def test_any_layout_gives_what_its_copy_gives(backend, key, monkeypatch, shape, dtype, flip):
    monkeypatch.setattr(limits, "CHUNK_VALUES", 100)
    hasher = sh.make_hasher(key, 12, 9, "random")
    x = (10 * gaussian(*shape, 12)).astype(dtype)
    wanted = x.astype(np.float64) @ np.asarray(hasher.dense()).T
    found = hasher.project(np.asfortranarray(x) if flip else x)
    assert isinstance(found, jax.Array)
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@given(count=st.integers(0, 10**6), most=st.integers(1, 10**5))
def test_blocks_are_few_in_size_and_mostly_full(count, most):
    rows = host.block_rows(count, most)
    assert rows <= most
    assert rows.bit_count() == 1
    assert -count % rows <= max(63, count / 2)


def test_a_result_does_not_follow_later_changes_to_the_input(backend, key):
    hasher, x = sh.make_hasher(key, 12, 9, "random"), gaussian(64, 12)
    wanted = x @ np.asarray(hasher.dense()).T
    found = hasher.project(x)
    x[:] = 0
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("has_shortcut", [True, False])
def test_results_lie_on_the_default_device_and_may_move(monkeypatch, has_shortcut):
    # Whichever way is not meant is taken away, so that losing the shortcut cannot pass unseen.
    if has_shortcut:
        monkeypatch.delattr(jax, "device_put")
    else:
        monkeypatch.setattr(host, "xla_client", None)
    values = gaussian(3, 5)
    with jax.default_device(jax.devices()[1]):
        array = host.to_jax(values)
    assert array.devices() == {jax.devices()[1]}
    assert not array.committed
    assert host.to_jax(values).devices() == {jax.devices()[0]}
    np.testing.assert_array_equal(array, values)


def test_a_projection_is_shared_by_threads_and_survives_copying(key):
    projection, x = sh.make_hasher(key, 1024, 1024).host_projection(), gaussian(600, 1024)
    wanted = projection.encode(x)
    sizes = [1, 600, 17] * 20
    with ThreadPoolExecutor(6) as pool:
        found = pool.map(lambda size: projection.encode(x[:size]), sizes)
    assert all(np.array_equal(codes, wanted[: len(codes)]) for codes in found)
    for twin in (copy.deepcopy(projection), pickle.loads(pickle.dumps(projection))):
        np.testing.assert_array_equal(twin.encode(x), wanted)


@pytest.mark.parametrize("x", [np.zeros((2, 8)), np.zeros((2, 7), "f"), np.zeros((8, 2), "f").T])
def test_a_projection_refuses_memory_that_it_would_misread(key, x):
    with pytest.raises(ValueError, match="C-ordered float32"):
        sh.make_hasher(key, 8, 8).host_projection().encode(x)


def test_the_thread_limit_has_a_default_a_variable_and_a_setter(monkeypatch, default_threads):
    monkeypatch.setattr(threads.resources, "cpu_count", lambda: 5)
    monkeypatch.delenv("SH_JAX_THREADS", raising=False)
    sh.set_threads(None)
    assert threads.count() == 5
    monkeypatch.setenv("SH_JAX_THREADS", "3")
    sh.set_threads(None)
    assert threads.count() == 3
    sh.set_threads(7)
    with pytest.raises(sh.InputError, match="count must be at least 1"):
        sh.set_threads(0)
    assert threads.count() == 7
    monkeypatch.setenv("SH_JAX_THREADS", "many")
    assert sh.native_available()
    with pytest.raises(sh.InputError, match=r"SH_JAX_THREADS .* 'many'"):
        sh.set_threads(None)


THREADS_AND_FORKS = """
import os, signal, time, jax, jax.numpy as jnp, numpy as np, sh_jax as sh

def forked(check):
    child = os.fork()
    if child == 0:
        signal.alarm(200)
        try:
            check()
        except BaseException as error:
            print(repr(error), flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def count_threads():
    return len(os.listdir("/proc/self/task"))

def before_jax_starts():
    print("fresh", sh.hadamard(np.ones(4))[0], flush=True)

forked(before_jax_starts)
hasher = sh.make_hasher(jax.random.key(0), 1024, 1024)
unused = sh.make_hasher(jax.random.key(0), 1024, 1024)
x = np.random.default_rng(0).standard_normal((4000, 1024), np.float32)
on_device = jnp.asarray(x)
codes, floats = np.asarray(hasher.encode(on_device)), np.asarray(hasher.project(x))

def on_the_host():
    for limit in (1, 3):
        sh.set_threads(limit)
        same = np.array_equal(unused.encode(x), codes) and np.array_equal(hasher.project(x), floats)
        print("host", same, count_threads(), flush=True)
    print("single", np.array_equal(hasher.encode(x[5]), codes[5]), hasher(x).shape, flush=True)

forked(on_the_host)
forked(lambda: hasher.encode(on_device))
forked(lambda: print("hamming", np.asarray(sh.hamming(codes, ~codes)).min(), flush=True))

def ticks():
    folders = (f"/proc/self/task/{task}" for task in os.listdir("/proc/self/task"))
    return {folder: int(open(f"{folder}/schedstat").read().split()[0]) for folder in folders}

sh.set_threads(1)  # The program is compiled already.
large = jnp.tile(on_device, (8, 1))
hasher.encode(large).block_until_ready()
shares = []
for _ in range(3):
    before = ticks()
    hasher.encode(large).block_until_ready()
    time.sleep(0.02)
    spent = [now - before.get(task, 0) for task, now in ticks().items()]
    shares.append(max(spent) / sum(spent))
print("one thread of XLA's", np.median(shares) > 0.8)
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="needs Linux's /proc")
def test_forked_children_and_the_thread_limit():
    lines = python(THREADS_AND_FORKS, check=True).stdout.splitlines()
    assert lines[:4] == ["fresh 2.0", "host True 1", "host True 3", "single True (4000, 1024)"]
    assert "forked after JAX had started" in lines[4]
    assert "spawn" in lines[4]
    assert lines[5:] == ["hamming 1024", "one thread of XLA's True"]

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

from sh_jax.data.datasets import Dataset
from sh_jax.experiments import default_config
from sh_jax.experiments.batches import PackedRows, PlainRows
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.knn import euclidean_mistakes, hamming_mistakes
from sh_jax.experiments.network import NetworkRunner
from sh_jax.experiments.runner import Context
from sh_jax.experiments.training import Classifier, Trainer, shuffled
from tests.helpers import gaussian, plain_distances, random_codes


def to_bfloat16(values):
    return values.astype(jnp.bfloat16).astype(np.float64)


def numpy_epoch(start, order, x, y, rounded):
    """SGD at a rate of 0.5 in float64, with `rounded` applied to both factors of each product."""

    def product(a, b):
        return rounded(a) @ rounded(b)

    b1, w1, b2, w2 = (np.array(leaf, np.float64) for leaf in jax.tree.leaves(start))
    for rows in np.split(np.asarray(order), [32, 64]):
        hidden = np.maximum(product(w1, x[rows].T) + b1, 0)
        chances = scipy.special.softmax(product(w2, hidden) + b2, axis=0)
        top = (chances - np.eye(len(w2))[y[rows]].T) / len(rows)
        low = product(w2.T, top) * (hidden > 0)
        for weights, bias, gradient, inputs in ((w1, b1, low, x[rows]), (w2, b2, top, hidden.T)):
            weights -= 0.5 * product(gradient, inputs)
            bias -= 0.5 * gradient.sum(axis=1, keepdims=True)
    answers = (product(w2, np.maximum(product(w1, x.T) + b1, 0)) + b2).argmax(axis=0)
    return (b1, w1, b2, w2), answers != y


@pytest.mark.parametrize(
    ("layout", "precision"),
    [
        (PlainRows(0, 3), "float32"),
        (PlainRows(0, 20), "float32"),
        (PlainRows(13, 3), "bfloat16"),
        (PackedRows(13, 3), "bfloat16"),
        (PackedRows(1020, 10), "float32"),
    ],
)
def test_an_epoch_matches_numpy_and_drops_no_row(key, layout, precision):
    x, y = gaussian(2100, layout.bits or 6), np.arange(2100) % layout.classes
    table = x
    if layout.bits:
        x, table = np.sign(x), jax.jit(layout.table)(np.packbits(x > 0, axis=1), y)
    model = Classifier(5, layout.classes, "fan_in", precision)
    trainer = Trainer(model, layout, batch_size=32, train_rows=75)
    start = jax.jit(trainer.start)(key, table)
    rounded = to_bfloat16 if precision == "bfloat16" else np.asarray
    wanted, wrong = numpy_epoch(start, shuffled(key, 75), x, y, rounded)
    weights = jax.jit(trainer.epoch)(start, key, 0.5, table, y)
    for ours, theirs in zip(jax.tree.leaves(weights), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    mistakes = jax.jit(trainer.mistakes)(weights, table, y)
    assert mistakes.tolist() == [wrong[:75].sum(), wrong[75:].sum()]


@pytest.mark.parametrize(("rule", "low", "high"), [("fan_in", -0.1, 0.1), ("unit_cube", 0, 1)])
def test_initial_weights(key, rule, low, high):
    weights = Classifier(100, 10, rule, "float32").init(key, gaussian(1, 100))
    values = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)])
    assert scipy.stats.kstest(values, "uniform", (low, high - low)).pvalue > 0.01


def test_the_shuffle_is_a_uniform_permutation(key):
    for count in (1, 2, 60_000):
        np.testing.assert_array_equal(np.sort(shuffled(key, count)), np.arange(count))
    orders = np.asarray(jax.vmap(lambda key: shuffled(key, 5))(jax.random.split(key, 12_000)))
    _, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(counts) == 120
    assert scipy.stats.chisquare(counts).pvalue > 0.001


def test_nearest_neighbour_errors_count_every_row():
    codes, x, y = random_codes(900, 2), gaussian(900, 5), np.arange(900) % 7
    found = plain_distances(codes[600:], codes[:600]).argmin(axis=1)
    assert jax.jit(hamming_mistakes, static_argnums=2)(codes, y, 600) == (y[found] != y[600:]).sum()
    found = np.square(x[600:, None] - x[:600]).sum(axis=2).argmin(axis=1)
    assert euclidean_mistakes(x, y, 600) == (y[found] != y[600:]).sum()


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_no_accelerator_is_left_to_choose_the_precision(platform, precision):
    config = default_config()
    config.precision = precision
    data = Dataset("", gaussian(80, 6), np.zeros(80, np.int32), 64, ("a", "b", "c"), "")
    runner = NetworkRunner(Context(config, data, Cluster(jax.devices()[:1])), Cell("network", ""))
    programs, keys = runner.programs(64), np.ones((2, 2), np.uint32)
    weights = jax.eval_shape(programs.start, keys, data.vectors)
    arguments = (weights, keys, np.uint32(0), np.ones(2, np.float32), data.vectors, data.labels)
    text = programs.epoch.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) >= 5  # Two forwards and three backwards.
    for line in products:
        assert ("[HIGHEST, HIGHEST]" in line) == (precision == "float32")
        assert line.count("xbf16>") == (2 if precision == "bfloat16" else 0)

import jax
import jax.export
import numpy as np
import pytest
import scipy.special
import scipy.stats

from sh_jax.experiments.knn import euclidean_mistakes, hamming_mistakes
from sh_jax.experiments.training import Classifier, Trainer, shuffled
from tests.helpers import gaussian, plain_distances, random_codes


@pytest.mark.parametrize("classes", [3, 20])
def test_an_epoch_matches_numpy_and_drops_no_row(key, classes):
    x, y = gaussian(1100, 6), np.arange(1100) % classes
    trainer = Trainer(Classifier(5, classes, "fan_in"), batch_size=32, train_rows=75)
    start = trainer.start(key, x)
    b1, w1, b2, w2 = (np.array(leaf, np.float64) for leaf in jax.tree.leaves(start))
    for rows in np.split(np.asarray(shuffled(key, 75)), [32, 64]):
        hidden = np.maximum(w1 @ x[rows].T + b1, 0)
        top = (scipy.special.softmax(w2 @ hidden + b2, axis=0) - np.eye(classes)[y[rows]].T) / len(
            rows
        )
        low = w2.T @ top * (hidden > 0)
        for weights, bias, gradient, inputs in ((w1, b1, low, x[rows]), (w2, b2, top, hidden.T)):
            weights -= 0.5 * gradient @ inputs
            bias -= 0.5 * gradient.sum(axis=1, keepdims=True)
    weights = jax.jit(trainer.epoch)(start, key, 0.5, x, y)
    for ours, wanted in zip(jax.tree.leaves(weights), (b1, w1, b2, w2), strict=True):
        np.testing.assert_allclose(ours, wanted, atol=1e-5)
    wrong = (w2 @ np.maximum(w1 @ x.T + b1, 0) + b2).argmax(axis=0) != y
    assert jax.jit(trainer.mistakes)(weights, x, y).tolist() == [wrong[:75].sum(), wrong[75:].sum()]


@pytest.mark.parametrize(("rule", "low", "high"), [("fan_in", -0.1, 0.1), ("unit_cube", 0, 1)])
def test_initial_weights(key, rule, low, high):
    weights = Classifier(100, 10, rule).init(key, gaussian(1, 100))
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


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_training_lowers_for_accelerators(key, platform):
    trainer, x = Trainer(Classifier(5, 3, "fan_in"), 32, 75), np.ones((80, 6), np.int8)
    many = jax.jit(jax.vmap(trainer.epoch, (None, None, 0, None, None)))
    arguments = (trainer.start(key, x), key, np.ones(4, np.float32), x, np.zeros(80, np.int32))
    text = jax.export.export(many, platforms=[platform])(*arguments).mlir_module()
    assert "dot_general" in text
    assert "custom_call @sh_jax" not in text

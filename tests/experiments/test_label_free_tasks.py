"""The tasks recall, kernel and cost, and the config that compares the later families."""

import collections
import functools

import jax
import numpy as np
import pytest
import scipy.spatial.distance

from sh_jax.configs import follow_ups
from sh_jax.experiments import hashers, load_results, run_sweep
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.runner import Data
from sh_jax.experiments.tasks import kernel, recall
from sh_jax.experiments.tasks.measured import measure_job
from sh_jax.experiments.tasks.sampling import evenly_spaced
from tests.helpers import gaussian

KEY = np.ones(2, np.uint32)
PHIS = {"sign": lambda y: np.where(y >= 0, 1.0, -1.0), "tanh": np.tanh}


def measured(task, phi, data):
    """A task's metrics, and the linear map that it was given."""
    cell = Cell("any", "toeplitz", "short", 40, phi)
    metrics, dense = jax.jit(
        lambda data: (
            measure_job(task.measure, cell, KEY, KEY, data),
            hashers.draw(cell, KEY, data.train).dense(),
        )
    )(data)
    return {name: float(value) for name, value in metrics.items()}, np.asarray(dense, np.float64)


@pytest.mark.parametrize(("phi", "rows"), [("sign", 300), ("tanh", 300), ("sign", 7)])
def test_recall_matches_a_plain_count(phi, rows):
    train, test = (
        gaussian(rows, 24) * np.arange(1, rows + 1)[:, None] / rows,
        gaussian(30, 24, seed=1),
    )
    train = train.astype(np.float32)
    data = Data(train, test, test_labels=recall.true_neighbours(test, train))
    metrics, dense = measured(recall, phi, data)
    true = scipy.spatial.distance.cdist(test, train, "cosine").argsort(axis=1)[:, :10]
    hashes = (PHIS[phi](x @ dense.T) for x in (test, train))
    ranked = scipy.spatial.distance.cdist(*hashes, "cityblock").argsort(axis=1, kind="stable")
    for name, top in (("recall@10", 10), ("recall@10of100", 100)):
        hits = [np.isin(wanted, found[:top]) for wanted, found in zip(true, ranked, strict=True)]
        assert metrics[name] == pytest.approx(np.mean(hits))


def test_true_neighbours_among_copies_zeros_and_huge_rows():
    rows = np.float32([[0, 0], [-1, 0], *[[1, 1]] * 12, [1e30, 0]])
    assert recall.true_neighbours(np.float32([[1, 0], [-1, 0]]), rows).tolist() == [
        [14, *range(2, 11)],
        [1, 0, *range(2, 10)],
    ]


def test_a_sample_comes_from_all_over_the_rows():
    assert evenly_spaced(np.arange(10), 4).tolist() == [0, 2, 5, 7]
    assert evenly_spaced(np.arange(3), 4).tolist() == [0, 1, 2]


@pytest.mark.parametrize("phi", PHIS)
def test_kernel_errors_match_their_definitions(phi):
    rows = 3 * gaussian(30, 24) + 1
    metrics, dense = measured(kernel, phi, Data(rows, rows))
    angles = np.arccos(1 - scipy.spatial.distance.cdist(rows, rows, "cosine"))
    hashes = PHIS[phi](rows @ dense.T)
    sigma = np.sqrt(scipy.spatial.distance.pdist(rows, "sqeuclidean").mean())
    gaps = (rows[:, None] - rows) / sigma
    pairs = {
        "angular_error": (
            1 - scipy.spatial.distance.cdist(hashes, hashes, "cityblock") / 40,
            1 - 2 * angles / np.pi,
        ),
        "gaussian_error": (
            np.cos(gaps @ dense.T).mean(axis=2),
            np.exp(-np.square(gaps).sum(axis=2) / 2),
        ),
    }
    for name, (estimate, exact) in pairs.items():
        wanted = np.linalg.norm(estimate - exact) / np.linalg.norm(exact)
        assert metrics[name] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "k"),
    [("random", 64), ("orthogonal", 32), ("orthogonal", 64), ("orthogonal", 128), ("sorf", 64)],
)
def test_gaussian_errors_have_the_variances_of_yu_et_al(family, k):
    """Yu et al. (2016) give them for a pair at z sigmas, in d dimensions, with k features.

    Independent rows have (1 - exp(-z²))² / 2k. Orthogonal rows lower the numerator by
    (min(k, d) - 1) / d · exp(-z²) · z⁴, up to a term in 1 / d², and SORF does as well.
    """
    d, draws = 64, 400
    rows, keys = gaussian(12, d), np.arange(2 * draws, dtype=np.uint32).reshape(draws, 2)
    job = functools.partial(measure_job, kernel.measure, Cell("kernel", family, "short", k))
    errors = jax.jit(jax.vmap(job, (0, 0, None)))(keys, keys, Data(rows, rows))["gaussian_error"]
    squares = np.square(np.asarray(errors, np.float64))

    z2 = scipy.spatial.distance.pdist(rows, "sqeuclidean")
    z2 /= z2.mean()
    saving = 0 if family == "random" else (min(k, d) - 1) / d * np.exp(-z2) * z2**2
    variances = ((1 - np.exp(-z2)) ** 2 - saving) / (2 * k)
    wanted = 2 * variances.sum() / (len(rows) + 2 * np.exp(-z2).sum())
    margin = 4 * squares.std() / draws**0.5
    assert margin < 0.08 * wanted
    if family == "sorf":  # Its rows have one length, which at this d takes a little more away.
        assert 0.7 * wanted < squares.mean() < wanted
    else:
        assert squares.mean() == pytest.approx(wanted, abs=margin)


def test_itq_finds_the_axes_of_a_hidden_cube(key):
    axes = np.linalg.qr(gaussian(12, 3)).Q.T
    x = np.sign(gaussian(500, 3, seed=1)) @ axes + 0.05 * gaussian(500, 12, seed=2)
    fit = jax.jit(jax.vmap(lambda key: follow_ups.itq(key, (3, 12), x)))
    directions = np.asarray(fit(jax.random.split(key, 10))) / 12**0.5
    cosines = np.abs(directions @ axes.T)
    np.testing.assert_allclose(np.square(cosines).sum(axis=2), 1, atol=0.01)  # In the cube's span.
    assert (cosines.max(axis=2) > 0.99).all(axis=1).sum() >= 5  # It has local minima.


@pytest.mark.usefixtures("no_report")
def test_follow_ups_runs_on_a_file_without_labels(tmp_path):
    np.save(tmp_path / "x.npy", gaussian(300, 12) * np.float32([3, 3, 2, 2] + [0.1] * 8))
    config = follow_ups.get_config()
    config.update(matrices=("sorf", "itq"), hash_sizes=(20,), repetitions=2)
    config.data.source = str(tmp_path / "x.npy")
    run_sweep(config, tmp_path / "w")
    values = collections.defaultdict(list)
    for row in load_results(tmp_path / "w").to_pylist():
        values[row["matrix"], row["metric"]].append(row["value"])
    assert (values["sorf", "values"], values["sorf", "bytes"]) == ([96] * 2, [384] * 2)
    assert (values["itq", "values"], values["itq", "bytes"]) == ([240] * 2, [960] * 2)
    for matrix in config.matrices:
        assert min(values[matrix, "seconds"]) > 0
        assert 0.3 < min(values[matrix, "recall@10"]) < 0.9 < min(values[matrix, "recall@10of100"])
        assert 0 < max(values[matrix, "gaussian_error"]) < 0.2

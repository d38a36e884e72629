"""A star must mean that two matrices differ."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import sh_jax as sh
from sh_jax.experiments import manifest, register_task, run_sweep
from sh_jax.experiments.report import comparison, console_tables, tables
from sh_jax.experiments.report.summary import Summary
from sh_jax.experiments.tasks import BUILT_IN

pytestmark = pytest.mark.usefixtures("no_report")

HERE = Path(__file__).parent
TWINS = ("a", "b", "c")


def test_identical_matrices_get_as_many_stars_as_chance_gives(config, tmp_path):
    for name in TWINS:
        sh.matrices.register(name, sh.matrices.random)
    register_task("own", lambda hasher, data, key: {"mean": hasher(data.test).mean()})
    # Rates so close that a search of one seed chooses among them by luck, though they differ.
    config.update(learning_rates=(0.06, 0.07, 0.08, 0.09), tuning_repetitions=1, epochs=2)
    compared = [
        task.name
        for task in BUILT_IN.values()
        if any(metric.compared and not metric.is_cost for metric in task.metrics.values())
    ]
    config.update(tasks=(*compared, "own"), matrices=("random", *TWINS))
    config.update(repetitions=150, baselines=False)
    run_sweep(config, tmp_path)
    summary = Summary(tmp_path)
    scores = []
    for measure in summary.measures():
        cells = summary.cells(measure.task)
        found = comparison.differences(summary, cells, measure)
        assert [one.same_rate for one in found] == [True] * 3
        samples = [summary.values(cell, measure.metric) for cell in cells]
        if np.ptp(samples):
            assert scipy.stats.f_oneway(*samples).pvalue > 0.001
            scores += [one.value / one.standard_error for one in found]
    assert max(map(abs, scores)) < 3.5
    assert 0.5 < np.std(scores) < 1.5  # So the standard errors are not too wide either.


def test_a_rate_does_not_depend_on_the_other_matrices(config, tmp_path, rows_of):
    config.update(tasks=("network",), baselines=False, repetitions=1)
    run_sweep(config, tmp_path / "both")
    config.matrices = ("circulant",)
    run_sweep(config, tmp_path / "alone")
    search = rows_of(tmp_path / "alone", "tuning")
    assert search == rows_of(tmp_path / "both", "tuning")
    assert {key[1] for key in search} == {"random"}
    assert "random" not in console_tables(tmp_path / "alone")


def test_no_star_across_different_rates(tmp_path):
    shutil.copy(HERE / "v1/sweep.json", tmp_path)
    lines = (HERE / "v1/results.csv").read_text().splitlines()[:1]
    for matrix, rate, error in (("random", 0.1, 10), ("circulant", 0.1, 5), ("toeplitz", 0.2, 5)):
        lines += [f"network,{matrix},short,16,{n},{rate},1,{error + n / 10}" for n in range(3)]
    (tmp_path / "results.csv").write_text("\n".join(lines) + "\n")
    summary = Summary(tmp_path)
    headline, findings = comparison.compare(summary, summary.cells(), summary.measures()[0])
    assert "Of 1 difference from random" in headline
    assert findings == ["circulant: lower error at k = 16**", "toeplitz: another rate at k = 16"]
    _, differences, *_ = tables.metric_tables(summary)
    assert differences.rows[0][2:] == ["-5.00 ± 0.08**", "-5.00 ± 0.08\n(another rate)"]


def test_an_older_workdir_goes_on_searching_cell_by_cell(config, tmp_path, rows_of):
    workdir = shutil.copytree(HERE / "v1", tmp_path / "w")
    config.update(tasks=("network",), baselines=False, repetitions=2)
    for matrix in ("toeplitz", "circulant"):  # The second time, it is in today's format.
        config.matrices = (matrix,)
        run_sweep(config, workdir)
    added = rows_of(workdir, "tuning").keys() - rows_of(HERE / "v1", "tuning").keys()
    assert sorted(key[1] for key in added) == ["toeplitz"] * 2
    assert manifest.read(workdir)["protocol"]["tune"] == "cell"

    config.tune = "cell"
    run_sweep(config, tmp_path / "fresh")
    for name in ("results", "tuning"):
        assert rows_of(tmp_path / "fresh", name).items() <= rows_of(HERE / "v1", name).items()

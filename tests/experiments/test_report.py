import itertools
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from sh_jax.experiments import build_report, run_sweep
from sh_jax.experiments.config import PAPER_MATRICES
from sh_jax.experiments.report import comparison, console_tables, tables
from sh_jax.experiments.report.angle_estimates import estimates_by_variant
from sh_jax.experiments.report.cost_figures import cost_figures
from sh_jax.experiments.report.loss_figure import loss_figure
from sh_jax.experiments.report.measures import measures_of
from sh_jax.experiments.report.metric_figures import metric_figure
from sh_jax.experiments.report.paper import paper_values
from sh_jax.experiments.report.summary import Summary
from sh_jax.experiments.report.table import Table
from sh_jax.experiments.tasks import BUILT_IN

V1 = Path(__file__).parent / "v1"
(KNN,) = measures_of(BUILT_IN["knn"], ())


def knn_workdir(folder, errors, data="mnist"):
    """A workdir with these 1-NN errors, by (matrix, bits)."""
    manifest = json.loads((V1 / "sweep.json").read_text())
    manifest["data"] |= {"name": data, "dim": 1024}
    (folder / "sweep.json").write_text(json.dumps(manifest))
    lines = (V1 / "results.csv").read_text().splitlines()[:1]
    for (matrix, bits), values in errors.items():
        lines += [f"knn,{matrix},short,{bits},{n},,,{value}" for n, value in enumerate(values)]
    (folder / "results.csv").write_text("\n".join(lines) + "\n")
    return folder


def test_a_version_1_workdir_reports_and_resumes(config, tmp_path, rows_of, no_report):
    workdir = Path(shutil.copytree(V1, tmp_path / "w"))
    page = build_report(workdir).read_text()
    assert page.count("data:image/png;base64,") == 6
    assert page.index("<img") < page.index("<table")
    assert "(s)" not in re.sub(r'src="[^"]*"', "", page)
    assert not re.search(r'(src|href)="(?!data:)', page)
    for name in (
        "network_test",
        "network_train",
        "knn_test",
        "angles_short",
        "variance_bound",
        "row_graph",
    ):
        assert (workdir / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    errors = [float(v[2]) for key, v in rows_of(workdir).items() if key[:2] == ("knn", "random")]
    assert f"{np.mean(errors):.2f} ± {np.std(errors, ddof=1):.2f}" in page
    assert r"$\pm$" in (workdir / "tables/knn_test_short.tex").read_text()
    assert re.search(
        r"random +\| 480 +\| O\(nk\) +\| 1,920", (workdir / "tables/memory.md").read_text()
    )

    config.update(tasks=("knn", "angles"), repetitions=4)
    run_sweep(config, workdir)
    run_sweep(config, tmp_path / "fresh")
    assert rows_of(V1).items() < rows_of(workdir).items()
    assert rows_of(tmp_path / "fresh").items() < rows_of(workdir).items()
    assert rows_of(tmp_path / "fresh", "angles") == rows_of(workdir, "angles")


def test_partial_results_the_papers_values_and_users_text(tmp_path):
    manifest = json.loads((V1 / "sweep.json").read_text())
    manifest["data"] |= {"name": "mnist", "classes": ["<b>", "=1+1"]}
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    assert "No repetition has finished" in build_report(tmp_path).read_text()
    header = (V1 / "results.csv").read_text().splitlines()[0]
    (tmp_path / "results.csv").write_text(
        f"{header}\nknn,circulant,short,64,0,,,16.5\nknn,random,short,16,0,,,5"
    )
    page = build_report(tmp_path).read_text()
    assert "16.50<small>(45.91 ± 5.50)</small>" in page
    assert "<th>random" not in page
    assert "&lt;b&gt;, =1+1" in page
    assert len(paper_values()) == 3 * 49


def test_the_angles_task_recovers_the_moments_of_independent_rows(config, tmp_path, no_report):
    config.update(
        tasks=("angles",), matrices=("random",), pipelines=("extended",), repetitions=2000
    )
    run_sweep(config, tmp_path / "w")
    (estimates,) = estimates_by_variant(Summary(tmp_path / "w"))
    assert [round(found.angle, 6) for found in estimates[:8]] == [0.1, 0.25, 0.4, 0.5] * 2
    for found in estimates:
        variance = found.angle * (1 - found.angle) / 20
        assert abs(found.errors.mean()) < 4 * (variance / 2000) ** 0.5
        assert abs(found.errors.var() / variance - 1) < 4 * (2.3 / 2000) ** 0.5


@pytest.mark.parametrize("width", [50, 80, 200])
def test_the_closing_tables_fit_the_terminal_and_lose_nothing(tmp_path, monkeypatch, width):
    generator = np.random.default_rng(0)
    matrices = [*PAPER_MATRICES, "orthogonal_circulant", "mine"]
    errors = {(name, k): generator.uniform(0, 99, 3) for name in matrices for k in (16, 1024)}
    shutil.copy(V1 / "angles.csv", tmp_path)
    monkeypatch.setenv("COLUMNS", str(width))
    text = console_tables(knn_workdir(tmp_path, errors))
    assert max(map(len, text.splitlines())) <= width
    for values in errors.values():
        assert text.count(f"{values.mean():.2f} ± {values.std(ddof=1):.2f}") == 1
    assert "(68.61 ± 5.72)" in text
    assert "Angle estimates" in text
    assert (text.count("n/k") == 1) == (width == 200)


@given(columns=st.integers(1, 30), most=st.integers(1, 10))
def test_a_split_table_has_every_column_once_and_its_keys_in_each_part(columns, most):
    header = ["key", *map(str, range(columns))]
    parts = Table("", "", header, [header], "", key_columns=1).split_at(most)
    assert [name for part in parts for name in part.header[1:]] == header[1:]
    assert all(part.rows == [part.header] and part.header[0] == "key" for part in parts)
    assert all(1 < len(part.header) <= most + 1 for part in parts)


def test_differences_from_random_are_welchs(tmp_path):
    errors = {
        ("random", 16): [10, 11, 12, 13],
        ("circulant", 16): [10, 12, 14],
        ("toeplitz", 16): [12, 13, 14],
        ("<mine>", 16): [1, 2, "nan"],
        ("bin_circ", 16): [50],
        ("circulant", 32): [5, 6],
        ("random", 64): [0.1] * 3,
        ("circulant", 64): [0.1] * 7,
    }
    summary = Summary(knn_workdir(tmp_path, errors))
    cells = summary.cells("knn")
    found = {one.cell[1:4:2]: one for one in comparison.differences(summary, cells, KNN)}
    assert set(found) == {("circulant", 16), ("toeplitz", 16), ("<mine>", 16), ("circulant", 64)}
    for name in ("circulant", "toeplitz"):
        test = scipy.stats.ttest_ind(errors[name, 16], errors["random", 16], equal_var=False)
        difference = found[name, 16]
        assert difference.value / difference.standard_error == pytest.approx(test.statistic)
        assert difference.chance(abs(test.statistic)) == pytest.approx(test.pvalue)
    headline, findings = comparison.compare(summary, cells, KNN)
    assert "Of 4 differences from random, 2 exceed one standard error (*) and 1 exceeds" in headline
    assert findings == [
        "circulant: within one standard error",
        "toeplitz: higher error at k = 16*",
        "<mine>: lower error at k = 16**",
    ]
    page = build_report(tmp_path).read_text()
    assert "&lt;mine&gt;: lower error" in page
    assert "<mine>" not in page
    assert r"+1.50 ± 0.87\*" in (tmp_path / "tables/knn_test_short_minus_random.md").read_text()


@pytest.mark.parametrize("data", ["mnist", "blobs.npz"])
def test_the_figures_have_the_papers_values_on_mnist_only(tmp_path, data):
    errors = {("circulant", 16): [50], ("circulant", 64): [17], ("circulant", 100): [12]}
    figure = metric_figure(Summary(knn_workdir(tmp_path, errors, data)), KNN).figure
    by_size, by_reduction = ([line.get_xydata().tolist() for line in a.lines] for a in figure.axes)
    assert [[16, 50], [64, 17], [100, 12]] in by_size
    assert ([[16, 68.61], [64, 45.91]] in by_size) == (data == "mnist")
    assert ([[64, 68.61], [16, 45.91]] in by_reduction) == (data == "mnist")


def test_the_memory_of_a_registered_family_comes_from_the_manifest():
    summary = Summary(V1.parent / "v2")
    (table,) = tables.memory_tables(summary)
    assert ["bin_circ8", "24", "-", "96", "-"] in table.rows
    summary.manifest["families"]["bin_circ8"][0]["shape"] = [20, 32]
    (table,) = tables.memory_tables(summary)
    assert ["bin_circ8 at k = 20, n = 32", "24", "-", "96", "-"] in table.rows


def test_errors_are_drawn_against_time_and_bytes_which_get_no_stars(tmp_path):
    errors = {("circulant", 16): [50, 52], ("circulant", 64): [17], ("random", 16): [49]}
    with open(knn_workdir(tmp_path, errors) / "metrics.jsonl", "w") as lines:
        for (matrix, bits), repetition in itertools.product(errors, range(2)):
            metrics = {"seconds": len(matrix) * bits + repetition, "bytes": 4 * bits, "values": 1}
            cell = {"task": "cost", "matrix": matrix, "pipeline": "short", "phi": "sign"}
            job = {"bits": bits, "repetition": repetition, "tuning": False, "metrics": metrics}
            print(json.dumps(cell | job), file=lines)
    (drawing,) = cost_figures(Summary(tmp_path))
    by_time, by_bytes = ([x.get_xydata().tolist() for x in a.lines] for a in drawing.figure.axes)
    assert by_time == [[[144.5, 51], [576.5, 17]], [[96.5, 49]]]
    assert by_bytes == [[[64, 51], [256, 17]], [[64, 49]]]
    assert "*" not in console_tables(tmp_path)


def test_the_loss_figure_shows_each_cells_mean_by_epoch():
    records = map(json.loads, (V1.parent / "v3/losses.jsonl").read_text().splitlines())
    losses = [r["losses"] for r in records if (r["matrix"], r["phi"]) == ("random", "clip")]
    (axes,) = loss_figure(Summary(V1.parent / "v3")).figure.axes
    assert len(axes.lines) == 4
    assert np.mean(losses, axis=0).tolist() in [line.get_ydata().tolist() for line in axes.lines]

import json
import re
import shutil
from pathlib import Path

import numpy as np

from sh_jax.experiments import build_report, run_sweep
from sh_jax.experiments.report.summary import Summary, paper_values

V1 = Path(__file__).parent / "v1"


def test_a_version_1_workdir_reports_and_resumes(config, tmp_path, rows_of, no_report):
    workdir = Path(shutil.copytree(V1, tmp_path / "w"))
    page = build_report(workdir).read_text()
    assert page.count("data:image/png;base64,") == 6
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
    estimates = Summary(tmp_path / "w").estimates()
    assert [round(found.angle, 6) for found in estimates[:8]] == [0.1, 0.25, 0.4, 0.5] * 2
    for found in estimates:
        variance = found.angle * (1 - found.angle) / 20
        assert abs(found.errors.mean()) < 4 * (variance / 2000) ** 0.5
        assert abs(found.errors.var() / variance - 1) < 4 * (2.3 / 2000) ** 0.5

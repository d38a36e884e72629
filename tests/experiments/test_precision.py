"""No workdir mixes two precisions unawares."""

import json
import shutil
from pathlib import Path

import pytest

import sh_jax as sh
from sh_jax.experiments import manifest, run_sweep
from sh_jax.experiments.cells import Row
from sh_jax.experiments.tasks.network import NetworkRunner

pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

CPU = "AMD EPYC, 2 CPU device(s)"
TPU = "TPU v5 lite, 1 TPU device(s)"
GPU = "NVIDIA A100-SXM4-40GB, 4 GPU device(s)"


@pytest.fixture
def train(config, tmp_path, monkeypatch):
    """Adds a repetition to the workdir, and returns the precisions that its runners were given."""
    config.update(tasks=("network",), matrices=("random",), baselines=False)

    def run(precision):
        given = set()

        def record(runner, jobs, width):
            given.add(runner.config.precision)
            errors = {"train_error": 1.0, "test_error": 2.0, "selection_error": 2.0}
            return [
                Row(job.cell, job.repetition, {"learning_rate": job.rate, **errors}, job.tuning)
                for job in jobs
            ]

        monkeypatch.setattr(NetworkRunner, "run", record)
        config.update(precision=precision, repetitions=config.repetitions + 1)
        run_sweep(config, tmp_path / "w")
        return given

    return run


@pytest.fixture
def format_1(tmp_path):
    """Makes the workdir one of format 1 that ran on these machines."""

    def make(*hardware):
        path = shutil.copytree(Path(__file__).parent / "v1", tmp_path / "w") / "sweep.json"
        record = json.loads(path.read_text())
        record["machines"] = [record["machines"][0] | {"hardware": name} for name in hardware]
        path.write_text(json.dumps(record))

    return make


@pytest.mark.parametrize(
    ("asked", "used", "other"),
    [("auto", "float32", "bfloat16"), ("bfloat16", "bfloat16", "float32")],
)
def test_a_workdir_keeps_the_precision_it_began_in(train, tmp_path, asked, used, other):
    assert train(asked) == {used}
    with pytest.raises(sh.InputError, match=f"precision={used}, not {other}"):
        train(other)
    assert train("auto") == train(used) == {used}
    assert manifest.read(tmp_path / "w")["precisions"] == [used]


@pytest.mark.parametrize(
    ("hardware", "used", "other"), [(CPU, "float32", "bfloat16"), (TPU, "bfloat16", "float32")]
)
def test_format_1_goes_on_as_its_machine_did(train, format_1, hardware, used, other):
    format_1(hardware)
    with pytest.raises(sh.InputError, match=f"precision={used}, not {other}"):
        train(other)
    for _ in range(2):  # The second time, this machine is among the workdir's.
        assert train("auto") == {used}


@pytest.mark.parametrize(("hardware", "named"), [((GPU,), "GPU's default"), ((TPU, CPU), "bfloat")])
def test_format_1_warns_of_a_mixture_each_time(train, format_1, hardware, named):
    format_1(*hardware)
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"{named}.* goes on in float32"):
            assert train("auto") == {"float32"}


def test_a_workdir_without_networks_is_free_to_choose(train, format_1, tmp_path):
    format_1(TPU)
    (tmp_path / "w/tuning.csv").unlink()
    results = tmp_path / "w/results.csv"
    lines = results.read_text().splitlines(keepends=True)
    results.write_text("".join(line for line in lines if not line.startswith("network")))
    assert train("float32") == {"float32"}

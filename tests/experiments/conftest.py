import csv

import pytest

from sh_jax.experiments import default_config
from sh_jax.experiments.models import MODELS
from sh_jax.experiments.optimizers import OPTIMIZERS
from sh_jax.experiments.phis import PHIS
from sh_jax.experiments.tasks import TASKS
from sh_jax.matrices import registry
from tests.helpers import blobs


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    for functions in (TASKS, MODELS, OPTIMIZERS, PHIS):
        monkeypatch.setattr(functions, "registered", {})


@pytest.fixture
def config(tmp_path):
    """A sweep of a few seconds."""
    config = default_config()
    config.update(
        matrices=("circulant", "random"),
        hash_sizes=(20,),
        repetitions=3,
        epochs=3,
        hidden_units=16,
        learning_rates=(0.001, 0.2),
        data={"source": str(blobs(tmp_path / "blobs.npz")), "label_column": "y"},
    )
    return config


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("sh_jax.experiments.report.build_report", str)


@pytest.fixture
def rows_of():
    """A workdir's rows by cell and repetition. None may be doubled or torn."""

    def read(workdir, name="results"):
        text = (workdir / f"{name}.csv").read_text()
        rows = list(csv.reader(text.splitlines()))[1:]
        found = {tuple(row[: 5 + (name == "tuning")]): row[5:] for row in rows}
        assert text.endswith("\n")
        assert len(found) == len(rows)
        assert len({len(row) for row in rows}) == 1
        return found

    return read

import importlib.util
import subprocess

import jax
import nbclient
import nbformat
import pytest

from tests.helpers import ROOT

SMALL = """
config.update(matrices=("toeplitz",), hash_sizes=(32,), repetitions=2, epochs=1, baselines=False)
config.update(learning_rates=(0.1,), data={"source": "mnist-5k"})
"""


def execute(name, folder):
    notebook = nbformat.read(ROOT / "notebooks" / name, 4)
    for cell in notebook.cells:
        cell.source = SMALL + cell.source if cell.source.startswith("run_sweep(") else cell.source
    nbclient.NotebookClient(
        notebook, timeout=240, resources={"metadata": {"path": folder}}
    ).execute()
    return "".join(str(output) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_tour(tmp_path):
    output = execute("tour.ipynb", tmp_path)
    assert "Psi: 0  chromatic number: 2" in output
    assert "image/png" in output


def test_the_colab_sweep(tmp_path):
    assert "Structured hashing on mnist-5k" in execute("colab_sweep.ipynb", tmp_path)
    assert len((tmp_path / "sh_jax_runs/mnist/results.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize("name", ["tour.ipynb", "colab_sweep.ipynb"])
def test_setting_up_pins_the_jax_that_is_there(name, monkeypatch):
    (setup,) = (
        c.source for c in nbformat.read(ROOT / "notebooks" / name, 4).cells if '"pip"' in c.source
    )
    commands = []
    with monkeypatch.context() as patch:
        patch.setattr(importlib.util, "find_spec", lambda _: None)
        patch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
        exec(setup, {})
    assert f"jax=={jax.__version__}" in commands[0]

"""The notebooks run as on Colab: in /content, with all but sh_jax installed, and a real pip."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

from tests.checkout import copy_checkout
from tests.helpers import ROOT

# Colab imports its own module before the first cell. Here it does nothing, and Drive is a folder.
COLAB = """
import sys, unittest.mock
sys.modules["google.colab"] = unittest.mock.MagicMock()
"""
SMALL = """
config.update(matrices=("toeplitz",), hash_sizes=(32,), repetitions=2, epochs=1, baselines=False)
config.update(learning_rates=(0.1,), data={"source": "mnist-5k"})
"""
WHERE = "import sh_jax; print('Imported', sh_jax.__file__)"


@pytest.fixture
def colab(tmp_path, monkeypatch):
    """Runs a notebook in tmp_path/content, in a new environment. Returns all that it shows."""
    environment = tmp_path / "environment"
    venv.create(environment, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    for installed in Path(sysconfig.get_path("purelib")).iterdir():
        if "sh_jax" not in installed.name:
            (packages / installed.name).symlink_to(installed)
    launch = [f"{environment}/bin/python", "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    kernel = tmp_path / "kernels/colab/kernel.json"
    kernel.parent.mkdir(parents=True)
    kernel.write_text(json.dumps({"argv": launch, "display_name": "Colab", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_NO_BUILD_ISOLATION", "0")  # To pip, this means no isolation.
    monkeypatch.setenv("SH_JAX_BUILD_LEVELS", "none")  # test_packaging.py builds the kernels.
    content = tmp_path / "content"
    content.mkdir()

    def execute(name):
        notebook = nbformat.read(ROOT / "notebooks" / name, 4)
        for cell in notebook.cells:
            cell.source = cell.source.replace("/content", str(content))
            if cell.source.startswith("run_sweep("):
                cell.source = SMALL + cell.source
        first, last = map(nbformat.v4.new_code_cell, (COLAB, WHERE))
        notebook.cells = [first, *notebook.cells, last]
        nbclient.execute(notebook, cwd=str(content), kernel_name="colab", timeout=240)
        shown = "".join(str(cell.get("outputs")) for cell in notebook.cells)
        assert f"Imported {packages}/sh_jax/__init__.py" in shown
        return shown

    return execute


def test_the_tour_beside_a_clone(colab, tmp_path):
    copy_checkout(tmp_path / "content/sh_jax")
    shown = colab("tour.ipynb")
    assert "Psi: 0  chromatic number: 2" in shown
    assert "image/png" in shown
    assert "recall@10" in shown.lower()


def test_the_sweep_from_a_checkout_on_drive(colab, tmp_path):
    drive = tmp_path / "content/drive/MyDrive"
    copy_checkout(drive / "sh_jax")
    assert "mnist-5k" in colab("colab_sweep.ipynb")
    assert len((drive / "sh_jax_runs/mnist/results.csv").read_text().splitlines()) == 5


def set_up_cell(name):
    cells = nbformat.read(ROOT / "notebooks" / name, 4).cells
    (source,) = (cell.source for cell in cells if '"pip"' in cell.source)
    return source


@pytest.fixture
def set_up(tmp_path, monkeypatch):
    """Runs the set-up cell where sh_jax is missing, with a pip that fails and says its command."""

    def run(source):
        cell = set_up_cell("tour.ipynb").replace('SOURCE = ""', f"SOURCE = {source!r}")
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "sh_jax", None)
            patch.setattr(subprocess, "run", failing_pip)
            exec(cell, {})

    def failing_pip(command, **_):
        return subprocess.CompletedProcess(command, 1, stderr=" ".join(map(str, command)))

    monkeypatch.chdir(tmp_path)
    return run


def test_both_notebooks_set_up_alike():
    assert set_up_cell("tour.ipynb") == set_up_cell("colab_sweep.ipynb")


def test_setting_up_pins_the_jax_that_is_there_and_shows_pips_error(set_up, tmp_path):
    (tmp_path / "clone").mkdir()
    with pytest.raises(RuntimeError) as failure:
        set_up("clone")
    assert f"{tmp_path}/clone jax=={jax.__version__} " in str(failure.value)


def test_setting_up_without_a_checkout_says_what_to_do(set_up):
    with pytest.raises(FileNotFoundError, match="set SOURCE"):
        set_up("")

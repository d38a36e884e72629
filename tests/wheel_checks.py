"""Tries the wheel $SH_JAX_WHEEL as a production image would run it. See `make wheel-checks`."""

import csv
import os
import platform
import shutil
import subprocess
import sys

import numpy as np
import pytest

from sh_jax.kernels import levels
from tests.helpers import blobs, gaussian

SEARCH = """
import sys, numpy as np, sh_jax as sh
from sh_jax.kernels import loader
distances, ids = sh.load("index.shj").search(np.load("vectors.npy")[:20], top=5, rescore=40)
np.savez(sys.argv[1], distances=distances, ids=ids)
print(loader.level(), sh.__file__)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the installed wheel, in site/."""
    folder = tmp_path_factory.mktemp("wheel")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder / "site"]
    subprocess.run([*install, os.environ["SH_JAX_WHEEL"]], check=True)
    return folder


@pytest.fixture(scope="module")
def run(folder):
    """Runs Python with no compiler, and a home folder to which not even root can write."""

    def python(*arguments, emulator=(), **settings):
        environment = {"PYTHONPATH": str(folder / "site"), "PATH": "", "HOME": os.devnull}
        command = [*emulator, sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=folder, env=environment | settings, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "sh_jax.kernels.build" not in done.stderr  # As every warning about them says.
        return done.stdout

    return python


@pytest.fixture(scope="module")
def search(folder, run):
    """Searches an index that the wheel built, checks the answer, and gives the level used."""
    vectors = gaussian(2000, 96)
    np.save(folder / "vectors.npy", vectors)
    options = ["--coding", "learned", "--cells", "8", "--keep_vectors"]
    run("-m", "sh_jax", "index", "vectors.npy", "-o", "index.shj", *options)
    run("-c", SEARCH, "best.npz")
    best = np.load(folder / "best.npz")
    assert best["ids"][:, 0].tolist() == list(range(20))

    def search(**how):
        level, package = run("-c", SEARCH, "found.npz", **how).split(maxsplit=1)
        assert package.startswith(str(folder / "site"))
        found = np.load(folder / "found.npz")
        np.testing.assert_array_equal(found["ids"], best["ids"])
        np.testing.assert_allclose(found["distances"], best["distances"], atol=1e-5)
        return level

    return search


def test_every_level_is_there(folder):
    held = {path.name.partition("-")[0] for path in folder.glob("site/sh_jax/kernels/compiled/*")}
    assert held == {level.name for level in levels.of_machine(platform.machine())}


def test_the_best_level_is_the_default(search):
    assert search() == levels.usable()[0].name


@pytest.mark.parametrize("level", [level.name for level in levels.usable()[1:]])
def test_a_lower_level_finds_the_same(search, level):
    assert search(SH_JAX_LEVEL=level) == level


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates other x86-64 CPUs")
@pytest.mark.parametrize(
    ("cpu", "level"),
    [
        ("Nehalem", "portable"),
        ("SandyBridge", "portable"),
        ("Haswell,-xsave", "portable"),  # It has AVX2, but no system can enable it.
        ("Haswell", "avx2"),
    ],
)
def test_an_older_cpu_finds_the_same(search, cpu, level):
    qemu = shutil.which("qemu-x86_64")
    assert qemu, "Install qemu-user."
    assert search(emulator=[qemu, "-cpu", cpu]) == level


def test_the_sweep_runs_on_the_kernels(folder, run):
    settings = {
        "data.source": blobs(folder / "blobs.npz"),
        "data.label_column": "y",
        "tasks": ("knn",),
        "matrices": ("circulant",),
        "hash_sizes": (16,),
        "repetitions": 2,
        "baselines": False,
    }
    flags = [f"--config.{name}={value}" for name, value in settings.items()]
    run("-m", "sh_jax", "sweep", "--config=quick", "--workdir=sweep", *flags)
    assert len(list(csv.DictReader((folder / "sweep/results.csv").read_text().splitlines()))) == 2
    assert "native" in run("-m", "sh_jax", "info", "sweep")

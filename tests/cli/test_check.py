"""`sh-jax check`, with the CPU's XLA programs in the place of a device."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import sh_jax as sh
from sh_jax.cli import check
from tests.helpers import gaussian


def test_a_device_that_agrees_passes_and_one_that_breaks_ties_otherwise_fails(cli, monkeypatch):
    right = sh.nearest

    def nearest(queries, codes, top):
        if top == 300:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: too much\nat length")
        if top == 64:
            found = right(queries, codes[::-1], top)
            return found._replace(ids=len(codes) - 1 - found.ids)
        return right(queries, codes, top)

    monkeypatch.setenv("SH_JAX_NATIVE", "0")
    monkeypatch.setattr(sh, "nearest", nearest)  # Which the CPU's process does not see.
    status, output, _ = cli("check", "--only", "nearest", "--rows", 400)
    lines = output.splitlines()
    assert status == 1
    assert "no GPU or TPU" in lines[1]
    assert [line.split()[-2:] for line in lines[3:6]] == [["0", "ok"]] * 3
    assert lines[6].endswith("FAILED: more than 0")
    assert lines[7].endswith("top 300: FAILED on the device. RESOURCE_EXHAUSTED: too much")
    assert lines[8] == "3 of 5 checks agree with the CPU."


def test_a_sharded_index_agrees(cli, monkeypatch):
    monkeypatch.setattr(check, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    status, output, _ = cli("check", "--only", "index", "--rows", 300)
    assert (status, output.splitlines()[-1]) == (0, "2 of 2 checks agree with the CPU.")


def test_the_small_sweep_learns(capfd):
    errors = next(check._sweep(1)).prepare()()
    assert errors.shape == (8,)
    assert (errors > 0).all()
    assert (errors < 0.6).all()  # Guessing gives 0.9.
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(("mantissa_bits", "agrees"), [(23, True), (10, False)])
def test_hashing_is_held_to_float32_and_not_to_tensorfloat(key, mantissa_bits, agrees):
    each = next(check._hashing(4096))
    factors = gaussian(4096, 784), np.asarray(sh.make_hasher(key, 784, 256, "random").dense()).T
    x, matrix = (np.asarray(jax.lax.reduce_precision(f, 8, mantissa_bits)) for f in factors)
    difference = each.difference(np.packbits(x @ matrix >= 0, axis=1), np.asarray(each.prepare()()))
    assert (difference <= each.tolerance) == agrees

"""What happens under a JAX that does not fit the library, or has moved its private names."""

import jax
import numpy as np
import pytest

import sh_jax as sh
from sh_jax.kernels import loader
from sh_jax.kernels.xla import dispatch, ffi
from tests.helpers import gaussian, python


def refuse(*_, **__):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: incompatible API version")


@pytest.fixture
def unregistered():
    ffi.registered.cache_clear()
    yield
    ffi.registered.cache_clear()


@pytest.mark.usefixtures("unregistered")
@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [
        (ffi, "_offered_version", lambda: (0, 0), "this jaxlib has 0.0"),
        (ffi, "_offered_version", lambda: (1, 99), "this jaxlib has 1.99"),
        (jax.ffi, "register_ffi_target", refuse, "incompatible API version"),
    ],
)
def test_an_ffi_that_does_not_fit_costs_only_jit_its_kernels(
    key, monkeypatch, owner, name, value, cause
):
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert [dispatch.use_native(), dispatch.use_native()] == [False, False]
    assert len(caught) == 1
    assert loader.native_available()
    hasher, x = sh.make_hasher(key, 16, 8), gaussian(3, 16)
    program = jax.jit(lambda x: hasher.project(x))
    assert "custom_call @sh_jax" not in program.lower(x).as_text()
    np.testing.assert_allclose(program(x), hasher.project(x), atol=1e-5)


@pytest.mark.usefixtures("unregistered")
def test_a_jaxlib_without_its_headers_still_gets_the_kernels(monkeypatch, tmp_path):
    assert ffi._offered_version() >= (0, 1)
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    assert dispatch.use_native()


def test_on_an_accelerator_the_library_still_serves_direct_calls(monkeypatch):
    monkeypatch.setattr(dispatch, "_on_cpu", lambda: False)
    assert not dispatch.use_native()
    assert sh.native_available()


def test_hashing_warns_of_nothing_and_needs_no_private_name_of_jax():
    code = """
import os, sys, warnings, jax, jax.extend, numpy as np
warnings.simplefilter("error")
if sys.argv[1] == "moved":
    sys.modules["jax._src.interpreters.pxla"] = sys.modules["jax._src.xla_bridge"] = None
import sh_jax as sh
from sh_jax.kernels.xla import dispatch, host
print(sh.make_hasher(jax.random.key(0), 4, 16).encode(np.arange(4.0)), dispatch._jax_has_started())
print(host._put is None)
"""
    usual, moved = python(code, "usual"), python(code, "moved")
    assert usual.stdout.endswith("] True\nFalse\n"), usual.stderr
    assert moved.stdout == usual.stdout.replace("False", "True"), moved.stderr

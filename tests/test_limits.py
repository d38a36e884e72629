import sys

import pytest

from tests.helpers import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux does")
PEAK = "int([s for s in open('/proc/self/status') if 'VmHWM' in s][0].split()[1]) * 1024"


def test_a_million_dimensions_take_under_a_gigabyte(backend):
    code = f"""
import jax, numpy as np, sh_jax as sh
n = 1 << 20
x = np.random.default_rng(0).standard_normal((2, n), np.float32)
quadratic = {{"random", "orthogonal", "bin_perm", "psi_regular"}}
for name in sorted(set(sh.matrices.FAMILIES) - quadratic):
    a, b = sh.make_hasher(jax.random.key(0), n, n, name).encode(x)
    assert abs(sh.estimate_angle(a, b, n) - np.pi / 2) < 0.01, name
print({PEAK})
"""
    assert int(python(code, check=True).stdout) < 1e9


def test_search_never_holds_all_distances(backend):
    code = f"""
import numpy as np, sh_jax as sh
codes = np.random.default_rng(0).integers(0, 256, (200_000, 8), np.uint8)
assert (sh.nearest(codes[:2000], codes, 1).ids[:, 0] == np.arange(2000)).all()
print({PEAK})
"""
    assert int(python(code, check=True).stdout) < 2000 * 200_000 * 4 / 2


def test_past_the_limits_nothing_is_allocated():
    code = """
import resource, jax, sh_jax as sh
key = jax.random.key(0)
hasher = sh.make_hasher(key, 1 << 16, 1 << 16)
used = int([s for s in open("/proc/self/status") if "VmData" in s][0].split()[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + (300 << 20),) * 2)
for call in (
    lambda: sh.make_hasher(key, 1 << 40, 8),
    lambda: sh.make_hasher(key, 8, 1 << 40),
    lambda: sh.make_hasher(key, 1 << 20, 1 << 20, "random"),
    lambda: sh.make_hasher(key, 1 << 20, 1 << 20, "bin_perm"),
    lambda: sh.make_hasher(key, 1 << 20, 1 << 20, "bin_circ", block=1 << 19),
    hasher.dense,
):
    try:
        call()
    except sh.InputError as error:
        print(error)
"""
    assert python(code, check=True).stdout.count("above the limit of") == 6

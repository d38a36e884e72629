import numpy as np
import pytest

import sh_jax as sh
from tests.helpers import plain_distances, random_codes


def test_hamming_broadcasts():
    a, b = random_codes(4, 77), random_codes(6, 77, seed=1)
    np.testing.assert_array_equal(sh.hamming(a[:, None], b), plain_distances(a, b))


@pytest.mark.parametrize("function", [sh.hamming, sh.nearest])
def test_bad_codes_are_refused(function):
    with pytest.raises(sh.InputError, match=r"\+ 128.*view\(np.uint8\)"):
        function(np.int8([[-128]]), np.int8([[0]]))
    with pytest.raises(sh.InputError, match=r"has 2 bytes and \w+ has 3 bytes"):
        function(random_codes(1, 2), random_codes(1, 3))
    with pytest.raises(sh.InputError, match="float64"):
        function(np.ones((1, 2)), np.ones((1, 2)))


def test_bits_must_fit_the_codes():
    with pytest.raises(sh.InputError, match="9 to 16 bits"):
        sh.estimate_angle(random_codes(2), random_codes(2), bits=2)

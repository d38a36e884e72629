"""A table's column whose cells are vectors."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sh_jax as sh
from sh_jax import checks
from tests.helpers import gaussian

X = gaussian(6, 8)
FRAME = pd.DataFrame({"embedding": list(X)}, index=range(10, 16))
COLUMNS = {
    "arrays": FRAME["embedding"],
    "lists": pd.Series(X.tolist()),
    "nested": pd.Series(list(X[:, None])),
    "values": FRAME["embedding"].to_numpy(),
    "frame of one column": FRAME,
    "arrow": pa.table(FRAME)["embedding"],
    "arrow in pandas": pd.Series(list(X), dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
}


@pytest.mark.parametrize("form", COLUMNS)
def test_a_column_of_vectors_is_taken_as_it_is(key, form):
    hasher = sh.make_hasher(key, 8, 16)
    np.testing.assert_array_equal(hasher.encode(COLUMNS[form]), hasher.encode(X))
    index = sh.Index.build(key, COLUMNS[form])
    np.testing.assert_array_equal(index.codes, sh.Index.build(key, X).codes)
    np.testing.assert_array_equal(index.search(COLUMNS[form]).ids, index.search(X).ids)


def test_an_empty_column_is_no_rows():
    assert checks.as_vectors("x", FRAME["embedding"][:0], 8).shape == (0, 8)


def test_a_plain_array_is_not_copied():
    assert checks.as_vectors("x", X, 8) is X


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (None, "row 1 holds None, not a vector"),
        (np.nan, "row 1 holds nan, not a vector"),
        (X[0, :5], "row 1 has 5 values, but row 0 has 8"),
        (X[:2], r"row 1 has shape \(2, 8\)"),
        (["a"] * 8, "row 1 must hold real numbers"),
    ],
)
def test_a_bad_cell_is_named_by_its_row(cell, cause):
    with pytest.raises(sh.InputError, match=cause):
        checks.as_vectors("x", pd.Series([X[0], cell, X[2]]))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e4m3fn, jnp.int4, np.longdouble, ">f4"])
def test_every_real_type_is_taken(dtype):
    assert checks.as_vectors("x", np.ones((2, 3), dtype)).dtype == dtype


@pytest.mark.parametrize("dtype", ["m8[s]", "M8[s]", "c8", "U1", "S1", "V4", [("a", "f4")]])
def test_no_other_type_is_taken(dtype):
    with pytest.raises(sh.InputError, match="must hold real numbers"):
        checks.as_vectors("x", np.zeros((2, 3), dtype))

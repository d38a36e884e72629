import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

from sh_jax.sklearn import StructuredHasher
from tests.helpers import gaussian


def test_the_estimator_checks_pass():
    statuses = [result["status"] for result in check_estimator(StructuredHasher(), on_skip=None)]
    assert statuses.count("passed") > 40


def test_sparse_input_equals_dense():
    x = scipy.sparse.random(40, 30, 0.2, "coo", random_state=0)
    hasher = StructuredHasher(20, center=True, output="packed", random_state=0)
    codes = hasher.fit_transform(x)
    np.testing.assert_array_equal(
        codes, hasher.hasher_.encode(x.toarray() - x.toarray().mean(axis=0))
    )
    assert len(hasher.get_feature_names_out()) == codes.shape[1] == 3


def test_a_grid_search_prefers_more_bits():
    pipeline = Pipeline(
        [("hash", StructuredHasher(center=True, random_state=0)), ("model", RidgeClassifier())]
    )
    search = GridSearchCV(pipeline, {"hash__bits": [8, 256]}, cv=2).fit(
        *load_digits(return_X_y=True)
    )
    assert search.best_params_ == {"hash__bits": 256}
    assert search.best_score_ > 0.85


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_nan_is_named_by_row_and_changes_nothing(form):
    hasher, bad = StructuredHasher(random_state=0).fit(x := gaussian(9, 6)), gaussian(9, 4)
    before, bad[7, 1] = hasher.transform(x), np.nan
    with pytest.raises(ValueError, match="row 7 has NaN"):
        hasher.fit(form(bad))
    np.testing.assert_array_equal(hasher.transform(x), before)
    x[7, 0] = np.inf
    with pytest.raises(ValueError, match="row 7 has infinity"):
        hasher.transform(form(x))

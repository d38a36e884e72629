"""The transformer from vectors to their hashes."""

from typing import Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sh_jax.errors import unknown
from sh_jax.hashing import DEFAULT_MATRIX, make_hasher
from sh_jax.sklearn.inputs import Checked, MatrixLike, Seed, dense_blocks, key_from

_OUTPUTS = ("signs", "packed", "projection")


class StructuredHasher(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Hashes (samples, features) arrays, dense or sparse.

    Args:
        bits: the size of a hash; by default the number of features.
        matrix: as for `make_hasher`.
        pipeline: as for `make_hasher`.
        center: whether to subtract the mean that `fit` saw. Sparse input may be centred too.
        output: "signs" is (samples, bits) float32 of +1 and -1, "packed" is
            (samples, ceil(bits / 8)) uint8, and "projection" is the floats before the sign.
        random_state: None, an integer or a RandomState, as everywhere in scikit-learn.

    Attributes:
        hasher_: the drawn `Hasher`.
        mean_: (features,): what is subtracted.
    """

    def __init__(
        self,
        bits: int | None = None,
        *,
        matrix: str = DEFAULT_MATRIX,
        pipeline: str = "short",
        center: bool = False,
        output: str = "signs",
        random_state: Seed = None,
    ) -> None:
        self.bits = bits
        self.matrix = matrix
        self.pipeline = pipeline
        self.center = center
        self.output = output
        self.random_state = random_state

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Draws the hasher for (samples, features) input. `y` is ignored."""
        self._check_output()
        # On a stand-in, since validation records the features, and a failed fit must not.
        x = StructuredHasher()._validated(X, reset=True)
        samples, features = x.shape
        mean = np.zeros(features)
        for block in dense_blocks(x):
            mean += np.sum(block / np.float64(samples), axis=0)
        key = key_from(self.random_state)
        bits = features if self.bits is None else self.bits
        self.hasher_ = make_hasher(key, features, bits, self.matrix, self.pipeline)
        self.mean_ = mean if self.center else np.zeros(features)
        validate_data(self, X, skip_check_array=True)
        return self

    def transform(self, X: MatrixLike) -> np.ndarray:
        """(samples, features) -> the hashes, in the form that `output` names."""
        check_is_fitted(self)
        self._check_output()
        parts = []
        for block in dense_blocks(self._validated(X, reset=False)):
            centred = block - self.mean_ if self.mean_.any() else block
            parts.append(np.asarray(self._hash(centred)))
        return np.concatenate(parts)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = [] if self.output == "packed" else ["float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return -(-self.hasher_.bits // 8) if self.output == "packed" else self.hasher_.bits

    def _hash(self, block: np.ndarray) -> jax.Array:
        if self.output == "packed":
            return self.hasher_.encode(block)
        if self.output == "projection":
            return self.hasher_.project(block)
        return self.hasher_(block)

    def _check_output(self) -> None:
        if self.output not in _OUTPUTS:
            raise unknown("output", self.output, _OUTPUTS)

    def _validated(self, x: MatrixLike, reset: bool) -> Checked:
        return validate_data(self, x, reset=reset, accept_sparse="csr", ensure_all_finite=False)

"""A scikit-learn transformer. It needs the `sklearn` extra."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sh_jax import checks, limits
from sh_jax.errors import unknown
from sh_jax.hashing import DEFAULT_MATRIX, make_hasher
from sh_jax.search.scoring import padded, rounded

__all__ = ["StructuredHasher"]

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

    >>> StructuredHasher(bits=16, random_state=0).fit_transform(np.eye(5)).shape
    (5, 16)
    """

    def __init__(
        self,
        bits: int | None = None,
        *,
        matrix: str = DEFAULT_MATRIX,
        pipeline: str = "short",
        center: bool = False,
        output: str = "signs",
        random_state: Any = None,
    ) -> None:
        self.bits = bits
        self.matrix = matrix
        self.pipeline = pipeline
        self.center = center
        self.output = output
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draws the hasher for (samples, features) input. `y` is ignored."""
        self._check_output()
        # On a stand-in, since validation records the features, and a failed fit must not.
        x = StructuredHasher()._validated(X, reset=True)
        mean = sum(np.sum(block / np.float64(x.shape[0]), axis=0) for block in _dense_blocks(x))
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        bits = x.shape[1] if self.bits is None else self.bits
        self.hasher_ = make_hasher(key, x.shape[1], bits, self.matrix, self.pipeline)
        self.mean_: Any = mean if self.center else np.zeros(x.shape[1])
        validate_data(self, X, skip_check_array=True)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """(samples, features) -> the hashes, in the form that `output` names."""
        check_is_fitted(self)
        self._check_output()
        hasher = self.hasher_
        apply: Any = {"signs": hasher, "packed": hasher.encode, "projection": hasher.project}
        parts = []
        for block in _dense_blocks(self._validated(X, reset=False)):
            block = block - self.mean_ if self.mean_.any() else block
            hashed = apply[self.output](padded(block, rounded(len(block))))
            parts.append(np.asarray(hashed)[: len(block)])
        return np.concatenate(parts)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = [] if self.output == "packed" else ["float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return -(-self.hasher_.bits // 8) if self.output == "packed" else self.hasher_.bits

    def _check_output(self) -> None:
        if self.output not in _OUTPUTS:
            raise unknown("output", self.output, _OUTPUTS)

    def _validated(self, x: Any, reset: bool) -> Any:
        return validate_data(self, x, reset=reset, accept_sparse="csr", ensure_all_finite=False)


def _dense_blocks(x: Any) -> Iterator[np.ndarray]:
    step = limits.chunk_rows(x.shape[1])
    for first in range(0, x.shape[0], step):
        block = x[first : first + step]
        block = block if isinstance(block, np.ndarray) else block.toarray()
        checks.check_finite("X", block, first)
        yield block

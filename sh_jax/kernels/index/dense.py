"""Products with a dense matrix that stays the same, and the lowest few of each row of scores."""

import ctypes
import dataclasses

import numpy as np

from sh_jax.kernels import loader
from sh_jax.kernels.flat import aligned_zeros
from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.queries import Ranking

_PANEL_COLUMNS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class DenseMap(Immutable):
    """x -> x @ rows.T + biases."""

    rows: np.ndarray  # (outputs, dim) float32
    biases: np.ndarray | None = None  # (outputs,) float32

    def apply(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) float32 -> (count, outputs) float32."""
        if not loader.native_available():
            return self.apply_numpy(x)
        result = np.empty((len(x), len(self.rows)), np.float32)
        problem = self.struct()
        problem.x = native.address(x, np.float32)
        problem.count = len(x)
        problem.result = native.address(result, np.float32)
        native.run("multiply", problem)
        return result

    def apply_numpy(self, x: np.ndarray) -> np.ndarray:
        """The same without the C++. In float64, since BLAS rounds a row by its batch."""
        product = x.astype(np.float64) @ self.rows.T
        return (product if self.biases is None else product + self.biases).astype(np.float32)

    def struct(self) -> ctypes.Structure:
        """A new product for the native kernels, which still lacks its operands."""
        outputs, dim = self.rows.shape
        return native.Product(
            panels=native.address(self._panels, np.float32),
            biases=native.address(self._padded_biases, np.float32),
            dim=dim,
            columns=outputs,
            narrow_panels=native.address(self._narrow_panels, np.uint16),
        )

    def prepare(self) -> None:
        """Lays the matrix out now, so that forked workers share one copy."""
        if loader.native_available():
            self.struct()

    @lazy
    def _panels(self) -> np.ndarray:
        outputs, dim = self.rows.shape
        panels = aligned_zeros((-(-outputs // _PANEL_COLUMNS), dim, _PANEL_COLUMNS), np.float32)
        for number, panel in enumerate(panels):
            rows = self.rows[number * _PANEL_COLUMNS : (number + 1) * _PANEL_COLUMNS]
            panel[:, : len(rows)] = rows.T
        return panels

    @lazy
    def _narrow_panels(self) -> np.ndarray | None:
        """The panels as bfloat16, if that holds them exactly."""
        words = self._panels.view(np.uint32)
        if (words & 0xFFFF).any():
            return None
        narrow = aligned_zeros(words.shape, np.uint16)
        narrow[...] = words >> 16
        return narrow

    @lazy
    def _padded_biases(self) -> np.ndarray:
        biases = np.zeros(len(self.rows), np.float32) if self.biases is None else self.biases
        return np.pad(biases, (0, -len(biases) % _PANEL_COLUMNS))


def __getattr__(name: str) -> object:
    if name != "multiply":
        raise AttributeError(name)
    from sh_jax.kernels.xla.encoding import multiply

    return multiply


def lowest(scores: np.ndarray, top: int, labels: np.ndarray | None = None) -> Ranking:
    """The `top` lowest finite values in each row of float32 scores, with their int32 labels.

    A label is the column unless others are given, and ties go to the lowest label.
    """
    count, columns = scores.shape
    if not loader.native_available():
        return lowest_numpy(scores, top, labels)
    best = Ranking.allocate(count, top)
    problem = native.Selection(
        scores=native.address(scores, np.float32),
        labels=native.address(labels, np.int32),
        count=count,
        columns=columns,
        top=top,
        best_scores=native.address(best.scores, np.float32),
        best_labels=native.address(best.labels, np.int32),
    )
    native.run("select", problem)
    return best


def lowest_numpy(scores: np.ndarray, top: int, labels: np.ndarray | None = None) -> Ranking:
    """`lowest` without the C++."""
    if labels is not None:
        columns = np.lexsort((labels, scores))[:, :top]
    elif top == 1:
        columns = scores.argmin(axis=1, keepdims=True)
    else:
        columns = np.argsort(scores, axis=1, kind="stable")[:, :top]
    spare = ((0, 0), (0, top - columns.shape[1]))
    best_scores = np.pad(np.take_along_axis(scores, columns, 1), spare, constant_values=np.inf)
    best_labels = columns if labels is None else np.take_along_axis(labels, columns, 1)
    best_labels = np.where(best_scores < np.inf, np.pad(best_labels, spare), -1)
    return Ranking(best_scores, best_labels.astype(np.int32))

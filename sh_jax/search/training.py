"""Fits a codec to the vectors that an index is built from."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.hashing import DEFAULT_MATRIX, Hasher, make_hasher, width_of
from sh_jax.kernels.xla import dispatch
from sh_jax.matrices import Matrix
from sh_jax.search import cells as cell_fitting
from sh_jax.search import probes as probe_fitting
from sh_jax.search.cells import Cells
from sh_jax.search.codec import Codec
from sh_jax.search.coding import fitting
from sh_jax.search.coding.coding import CODINGS, Coding
from sh_jax.search.preprocessor import METRICS, Preprocessor, Progress, block_rows


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The options of `Index.build` that shape a codec."""

    key: jax.Array
    bits: int | None
    metric: str
    center: bool
    coding: str
    cells: int | str
    matrix: str | Matrix | ArrayLike
    pipeline: str
    options: Mapping[str, object]


def fit_codec(recipe: Recipe, vectors: np.ndarray, progress: Progress | None) -> Codec:
    """The codec for (count, dim) vectors. Bad options are refused before any row is read."""
    dispatch.check_not_forked()
    if recipe.metric not in METRICS:
        raise unknown("metric", recipe.metric, METRICS)
    if recipe.coding not in CODINGS:
        raise unknown("coding", recipe.coding, CODINGS)
    count, dim = vectors.shape
    checks.as_int("dim", dim, high=limits.DIMENSION)
    bits = _bits(recipe, dim)
    key_words = np.asarray(jax.random.key_data(checks.as_key(recipe.key)))
    random = np.random.default_rng(key_words.tolist())
    cell_count = _cell_count(recipe.cells, count)
    coding = None if _can_learn(recipe, count, dim) else _untrained_coding(recipe, dim, bits)

    preprocessor = Preprocessor.fit(vectors, recipe.metric, recipe.center, progress)
    cells = None
    probes = 0
    if cell_count:
        cells, probes = _fit_cells(preprocessor, vectors, cell_count, random)
    if coding is None:
        rows = random.choice(count, min(count, fitting.sample_size(dim)), replace=False)
        coding = fitting.learned_coding(
            _residuals(preprocessor, cells, vectors, rows), bits, dim, random
        )
    return Codec(preprocessor, coding, cells, probes).prepare()


def _bits(recipe: Recipe, dim: int) -> int:
    if recipe.bits is not None:
        return checks.as_int("bits", recipe.bits, high=limits.BITS)
    shape = () if isinstance(recipe.matrix, str) else np.shape(recipe.matrix)
    return shape[0] if len(shape) == 2 else dim


def _cell_count(wanted: int | str, rows: int) -> int:
    if isinstance(wanted, str):
        if wanted != "auto":
            raise InputError(f"cells must be a number or 'auto', got {wanted!r}.")
        return cell_fitting.automatic_count(rows)
    count = checks.as_int("cells", wanted, 0)
    most = rows - probe_fitting.held_out_count(rows)
    if count > most:
        warnings.warn(
            f"{_too_few(rows)} for {count:,} cells, so the index has {most:,}.",
            stacklevel=4,
        )
    return min(count, most)


def _too_few(rows: int) -> str:
    return "1 vector is too few" if rows == 1 else f"{rows:,} vectors are too few"


def _can_learn(recipe: Recipe, rows: int, dim: int) -> bool:
    if recipe.coding != "learned":
        return False
    is_default = isinstance(recipe.matrix, str) and recipe.matrix == DEFAULT_MATRIX
    if not is_default or recipe.pipeline != "short" or recipe.options:
        given = ", ".join(recipe.options) or ("pipeline" if is_default else "matrix")
        raise InputError(f"The learned coding fits a basis of its own, so it takes no {given}.")
    least_rows = fitting.LEAST_ROWS_PER_DIM * dim
    if dim > fitting.MOST_LEARNED_DIM:
        cause = f"{dim:,} dimensions are too many (at most {fitting.MOST_LEARNED_DIM:,})"
    elif rows < least_rows:
        cause = f"{_too_few(rows)} (at least {least_rows:,})"
    else:
        return True
    warnings.warn(
        f"{cause} to learn a basis, so the index uses the structured rotation: coding='trellis'.",
        stacklevel=4,
    )
    return False


def _untrained_coding(recipe: Recipe, dim: int, bits: int) -> Coding:
    def draw_hasher(outputs: int) -> Hasher:
        return make_hasher(
            recipe.key, dim, outputs, recipe.matrix, recipe.pipeline, **recipe.options
        )

    if recipe.coding == "sign":
        return fitting.sign_coding(draw_hasher, bits)
    return fitting.trellis_coding(draw_hasher, bits, width_of(dim, recipe.pipeline))


def _fit_cells(
    preprocessor: Preprocessor, vectors: np.ndarray, count: int, random: np.random.Generator
) -> probe_fitting.Probing:
    """The cells, and how many of them a query should visit."""
    held_out = probe_fitting.held_out_count(len(vectors))
    wanted = held_out + cell_fitting.sample_size(count, vectors.shape[1])
    rows = random.choice(len(vectors), min(wanted, len(vectors)), replace=False)
    sample = np.empty((len(rows) - held_out, vectors.shape[1]), np.float32)
    places = np.argsort(rows[held_out:])  # Read in rising order, kept in the order of the draw.
    start = 0
    for points in _residuals(preprocessor, None, vectors, rows[held_out:]):
        sample[places[start : start + len(points)]] = points
        start += len(points)
    clustering = cell_fitting.fit_cells(sample, count, random)
    return probe_fitting.measure_probing(preprocessor, clustering, vectors, rows[:held_out])


def _residuals(
    preprocessor: Preprocessor, cells: Cells | None, vectors: np.ndarray, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """The residuals of some rows, a block at a time, in the order in which a file holds them."""
    rows = np.sort(rows)
    step = block_rows(vectors.shape[1])
    for start in range(0, len(rows), step):
        points = preprocessor.preprocess("vectors", vectors[rows[start : start + step]]).values
        yield points if cells is None else points - cells.centroids[cells.assign(points)]

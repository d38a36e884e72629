"""How much the rows of a matrix share: Psi, and the P-chromatic number.

Both depend on which pool values stand where, not on the values. For `orthogonal_circulant`, whose
pool is not independent, they describe its circulant pattern, and the paper's theorems do not apply.
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sh_jax import checks
from sh_jax.errors import InputError, InputTypeError
from sh_jax.matrices import Matrix
from sh_jax.matrices.pooled import Pooled
from sh_jax.matrices.shifted import Shifted
from sh_jax.matrices.unstructured import Given, Independent
from sh_jax.theory.answers import Count
from sh_jax.theory.colouring import EXACT_EDGES, Edge, edge_colours

_ROWS_AT_ONCE = 256


class Graph(NamedTuple):
    """`vertices` are pairs of columns; `edges` are pairs of vertices that share a column."""

    vertices: list[Edge]
    edges: list[tuple[Edge, Edge]]


def psi(matrix: Matrix) -> int:
    """The most pool values that two rows hold in the same column: the least valid Psi."""
    matrix = _as_pooled(matrix)
    k, n = matrix.shape
    if isinstance(matrix, Independent):
        return 0
    if isinstance(matrix, Shifted):
        return n if (matrix.row_shifts() == 0).any() else 0
    sets = _all_sets(matrix)
    row, column, _ = np.nonzero(sets >= 0)
    _, place = np.unique(sets[sets >= 0] * n + column, return_inverse=True)
    holds = scipy.sparse.csr_array((np.ones(len(row), np.int32), (row, place)))
    holders = holds.T.tocsr()
    return max(
        int(scipy.sparse.triu(holds[at : at + _ROWS_AT_ONCE] @ holders, at + 1).data.max(initial=0))
        for at in range(0, k, _ROWS_AT_ONCE)
    )


def row_graph(matrix: Matrix, first: int, second: int) -> Graph:
    """The paper's graph of two rows, numbered from 0.

    Two different columns make a vertex if the first row in one and the second row in the other
    share a pool value.
    """
    matrix = _as_pooled(matrix)
    last = matrix.shape[0] - 1
    rows = [checks.as_int("first", first, 0, last), checks.as_int("second", second, 0, last)]
    if first == second:
        raise InputError(f"The two rows must differ, but both are {first}.")
    vertices = _column_pairs(*matrix.pool_indices(np.array(rows)))
    meeting = collections.defaultdict(list)
    for vertex, side in itertools.product(vertices, (0, 1)):
        meeting[vertex[side]].append(vertex)
    edges = (edge for group in meeting.values() for edge in itertools.combinations(group, 2))
    return Graph(vertices, sorted(edges))


def chromatic_number(matrix: Matrix) -> Count:
    """The largest chromatic number of any `row_graph`; 0 if they are all empty.

    It is exact for every named family, and a closed form for the shifted ones. In general the graph
    is a line graph, so by Vizing's theorem only two values are possible. For `psi_regular` it is
    exact at least while each connected piece of a graph has at most 24 vertices. Past that it may
    be one too high, and `.exact` tells.
    """
    matrix = _as_pooled(matrix)
    n = matrix.shape[1]
    if isinstance(matrix, Independent):
        return Count(0)
    if isinstance(matrix, Shifted):
        if matrix.pools.shape[1] > n:  # Toeplitz: paths, the longest between adjacent rows.
            return Count(min(n - 1, 2))
        lengths = n // np.gcd(matrix.row_shifts(), n)  # Of the cycles that a shift makes.
        return Count(int(np.where(lengths > 2, 2 + lengths % 2, lengths - 1).max(initial=0)))
    sets = np.unique(_all_sets(matrix), axis=0)
    ceiling, low, high = 2 * sets.shape[2] + 1, 0, 0
    for a, b in itertools.combinations(sets, 2):
        bounds = edge_colours(_column_pairs(a, b))
        low, high = max(low, bounds[0]), max(high, bounds[1])
        if low == ceiling:
            break
    note = f"a graph has a piece of over {EXACT_EDGES} vertices, so it may be {low}"
    return Count(high) if low == high else Count(high, False, note)


def _as_pooled(matrix: Matrix) -> Pooled:
    if not isinstance(matrix, Matrix):
        raise InputTypeError(
            f"Expected a matrix, such as hasher.matrix; got {type(matrix).__name__}."
        )
    if matrix.is_batch:
        raise InputError("This is a batch of matrices; pass one.")
    if not isinstance(matrix, Pooled) or isinstance(matrix, Given):
        raise InputError(
            f"{matrix} is not known to be made of independent Gaussian values that its entries "
            "share. If you gave such a matrix as a function or an array, describe it to "
            "matrices.psi_regular."
        )
    return matrix


def _all_sets(matrix: Pooled) -> np.ndarray:
    checks.check_entries(f"The index sets of {matrix}", matrix.shape[0] * matrix.shape[1])
    return matrix.pool_indices(np.arange(matrix.shape[0]))


def _column_pairs(first: np.ndarray, second: np.ndarray) -> list[Edge]:
    """The vertices of the graph of two (n, set size) rows."""
    shared, *places = np.intersect1d(first, second, return_indices=True)
    columns = np.sort(np.stack(places, axis=1)[shared >= 0] // first.shape[1], axis=1)
    return sorted({(a, b) for a, b in columns.tolist() if a != b})

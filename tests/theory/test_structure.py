import itertools

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sh_jax as sh
from sh_jax.theory.colouring import edge_colours


def brute_force_colours(graph):
    def fits(nodes, colours, count):
        if not nodes:
            return True
        free = set(range(count)) - {colours.get(other) for other in graph[nodes[0]]}
        return any(fits(nodes[1:], {**colours, nodes[0]: colour}, count) for colour in free)

    pieces = [list(nx.dfs_preorder_nodes(graph, min(c))) for c in nx.connected_components(graph)]
    return next(count for count in itertools.count() if all(fits(p, {}, count) for p in pieces))


def check_against_the_definition(matrix, sets):
    psi = chromatic = 0
    for (i, a), (j, b) in itertools.combinations(enumerate(sets), 2):
        psi = max(psi, sum(len(x & y) for x, y in zip(a, b, strict=True)))
        pairs = {
            tuple(sorted(c)) for c in itertools.permutations(range(len(a)), 2) if a[c[0]] & b[c[1]]
        }
        graph = nx.Graph([e for e in itertools.combinations(pairs, 2) if set(e[0]) & set(e[1])])
        graph.add_nodes_from(pairs)
        chromatic = max(chromatic, brute_force_colours(graph))
        if (i, j) == (0, 1):
            ours = sh.theory.row_graph(matrix, i, j)
            assert ours == (sorted(pairs), sorted(tuple(sorted(edge)) for edge in graph.edges))
    assert sh.theory.psi(matrix) == psi
    assert sh.theory.chromatic_number(matrix) == chromatic
    assert sh.theory.chromatic_number(matrix).exact


NOT_POOLED = ("sorf", "fastfood", "orthogonal")


@pytest.mark.parametrize("family", NOT_POOLED)
def test_a_family_outside_the_papers_model_is_refused(key, family):
    with pytest.raises(sh.InputError, match="independent Gaussian values"):
        sh.theory.psi(sh.matrices.FAMILIES[family](key, (4, 8)))


@pytest.mark.parametrize("family", sorted({*sh.matrices.FAMILIES} - {"psi_regular", *NOT_POOLED}))
@pytest.mark.parametrize(
    ("shape", "repeat"),
    [((1, 4), False), ((3, 2), False), ((4, 8), True), ((5, 9), False), ((8, 6), True)],
)
def test_families_match_brute_force(key, family, shape, repeat):
    matrix = sh.matrices.FAMILIES[family](key, shape, repeat_rows=repeat)
    if family == "orthogonal_circulant":  # Its values may coincide; its pattern is a circulant's.
        dense = sh.matrices.circulant(key, shape, repeat_rows=repeat).dense()
    else:
        dense = matrix.dense()
    check_against_the_definition(
        matrix, [[{value} for value in row] for row in np.abs(dense).tolist()]
    )


@given(st.integers(2, 5), st.integers(1, 2), st.integers(0, 3), st.integers(0, 999))
def test_general_sets_match_brute_force(n, size, spare, seed):
    rng = np.random.default_rng(seed)
    sets = [
        rng.permutation(n * size + spare)[: n * size].reshape(n, size).tolist() for _ in range(3)
    ]
    matrix = sh.matrices.psi_regular(jax.random.key(0), (3, n), sets)
    check_against_the_definition(matrix, [[set(cell) for cell in row] for row in sets])


@settings(max_examples=100)
@given(st.integers(3, 6), st.integers(1, 11), st.integers(0, 999))
def test_edge_colours_match_brute_force(nodes, edges, seed):
    graph = nx.gnm_random_graph(nodes, edges, seed)
    assert edge_colours(list(graph.edges)) == (brute_force_colours(nx.line_graph(graph)),) * 2


def test_the_petersen_graph_needs_a_fourth_colour():
    assert edge_colours(list(nx.petersen_graph().edges)) == (4, 4)


def test_a_large_graph_gives_a_labelled_bound(key):
    sets = [np.random.default_rng(seed).permutation(120).reshape(40, 3) for seed in (0, 1)]
    number = sh.theory.chromatic_number(sh.matrices.psi_regular(key, (2, 40), sets))
    assert (number, number.exact) == (7, False)
    assert "upper bound" in repr(number)
    assert "upper bound" in str(number)

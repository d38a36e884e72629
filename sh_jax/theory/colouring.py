"""The colours that a graph's edges need, which is the chromatic number of its line graph."""

import collections
from collections.abc import Iterator

Edge = tuple[int, int]

EXACT_EDGES = 24  # Deciding between the two possible values is NP-hard.


def edge_colours(edges: list[Edge]) -> tuple[int, int]:
    """A lower and an upper bound. They differ, by one, only past EXACT_EDGES in a component."""
    bounds = [_component_colours(*component) for component in _components(edges)]
    return max((b[0] for b in bounds), default=0), max((b[1] for b in bounds), default=0)


def _components(edges: list[Edge]) -> Iterator[tuple[list[Edge], bool]]:
    """Each connected component's edges, and whether it is bipartite."""
    neighbours = collections.defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    side: dict[int, bool] = {}
    for root in neighbours:
        if root in side:
            continue
        side[root], reached = False, [root]
        for a in reached:
            for b in neighbours[a]:
                if b not in side:
                    side[b] = not side[a]
                    reached.append(b)
        found = [(a, b) for a in reached for b in neighbours[a] if a < b]
        yield found, all(side[a] != side[b] for a, b in found)


def _component_colours(edges: list[Edge], bipartite: bool) -> tuple[int, int]:
    degrees = collections.Counter(end for edge in edges for end in edge)
    degree = max(degrees.values())  # By Vizing's theorem the answer is this, or one more.
    if bipartite:  # König's theorem, which covers paths and even cycles.
        return degree, degree
    if len(edges) > degree * (len(degrees) // 2):  # Too many for matchings, as in an odd cycle.
        return degree + 1, degree + 1
    if len(edges) > EXACT_EDGES:
        return degree, degree + 1
    colours = degree + (not _colourable(edges, dict.fromkeys(degrees, 0), degree, 0))
    return colours, colours


def _colourable(edges: list[Edge], taken: dict[int, int], colours: int, used: int) -> bool:
    """Backtracks, the most constrained edge first. `taken` has each vertex's colours as bits."""
    if not edges:
        return True
    a, b = max(edges, key=lambda edge: (taken[edge[0]] | taken[edge[1]]).bit_count())
    rest = [edge for edge in edges if edge != (a, b)]
    for colour in range(min(used + 1, colours)):  # Colours not yet used are all alike.
        if not (taken[a] | taken[b]) >> colour & 1:
            after = {**taken, a: taken[a] | 1 << colour, b: taken[b] | 1 << colour}
            if _colourable(rest, after, colours, max(used, colour + 1)):
                return True
    return False

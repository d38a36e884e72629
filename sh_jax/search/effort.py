"""How deep a search looks. A scan reads only the leading bits, so it lists more than is wanted."""

import functools
import math
from typing import NamedTuple

from sh_jax.kernels.index.queries import WIDENING, ProbeRule, SearchParams

_MOST_WIDENINGS = 3
# The share of a query's best that may be expected in the second half of a list. It is less for a
# code over twice as long as what a scan reads, since such a code loses less itself.
_TOLERATED = 0.05


class Request(NamedTuple):
    """What is asked of a search. `SearchParams` explains the fields that it shares."""

    top: int
    length: int
    probes: int
    rule: ProbeRule | None
    shortlist_loss: float
    by_hamming: bool
    rescores: bool
    lists: bool


def first_depth(top: int, scanned_share: float) -> int:
    """How many rows a scan lists at first: more, the more of a code it leaves unread."""
    return math.ceil(4 * top / max(scanned_share, 1 / 4)) + 8


@functools.lru_cache(maxsize=256)
def plan(request: Request, refines: bool, scanned_share: float, candidates: int) -> SearchParams:
    """The parameters that meet a request, among this many rows."""
    top, length = request.top, request.length
    depth = most_depth = length
    if request.shortlist_loss:
        # A second scan costs more than a longer list, and a smaller loss would need one more often.
        reserve = max(1, -math.log10(request.shortlist_loss))
        depth = math.ceil(reserve * first_depth(max(top, 10), scanned_share))
        length = most_depth = candidates
    elif refines:
        depth = max(first_depth(top, scanned_share), length + length // 2)
        most_depth = depth * WIDENING**_MOST_WIDENINGS
    return SearchParams(
        **request._replace(length=length)._asdict(),
        depth=min(depth, candidates),
        most_depth=min(most_depth, candidates),
        tail_hits=_TOLERATED * min(1, 2 * scanned_share) * top,
        refines=refines,
        combines=not (request.rescores or request.lists),
    )

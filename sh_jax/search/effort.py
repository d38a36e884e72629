"""How deep a search looks. A scan reads only the leading bits, so it lists more than is wanted."""

import functools
import math
from statistics import NormalDist

import numpy as np

from sh_jax.kernels.index.lone import Effort, Pass

WIDENING = 4  # The factor by which a list, or the number of probes, grows when it proves too short.

_MOST_PASSES = 4
# The share of a query's best that may be expected in the second half of a list. It is less for a
# code over twice as long as what a scan reads, since such a code loses less itself.
_TOLERATED = 0.05


def first_depth(top: int, scanned_share: float) -> int:
    """How many rows a scan lists at first: more, the more of a code it leaves unread."""
    return math.ceil(4 * top / max(scanned_share, 1 / 4)) + 8


@functools.lru_cache(maxsize=256)
def plan_effort(
    probes: int, top: int, length: int, rescores: bool, scanned_share: float, candidates: int
) -> Effort:
    """The effort that lists `length` of the candidates, and is sure of the first `top`."""
    depth = max(first_depth(top, scanned_share), length + length // 2)
    tolerated = _TOLERATED * min(1, 2 * scanned_share)
    passes: list[Pass] = []
    while depth < candidates and len(passes) < _MOST_PASSES - 1:
        # With Gaussian scores, the half list would hold too many that beat the last of the best.
        reach = NormalDist().inv_cdf(tolerated * top / (depth / 2))
        passes.append(Pass(depth, np.float32(reach)))
        depth *= WIDENING
    passes.append(Pass(min(depth, candidates), np.float32(0)))
    return Effort(probes, tuple(passes), length, top, rescores)

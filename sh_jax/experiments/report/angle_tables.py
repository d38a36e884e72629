"""The tables of the angles task."""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sh_jax import theory
from sh_jax.errors import counted
from sh_jax.experiments.phis import SIGN
from sh_jax.experiments.report.angle_estimates import Estimates, estimates_by_variant
from sh_jax.experiments.report.summary import Summary, matrices_of
from sh_jax.experiments.report.table import Table
from sh_jax.experiments.report.wording import listed
from sh_jax.hashing import PIPELINES


class _Statistics(NamedTuple):
    """Of one pair's estimates. What needs a variance is NaN for one repetition."""

    bias: float
    standard_error: float
    variance: float
    variance_ratio: float  # To the variance with independent rows.
    tail: float  # The share that is off by over 3 deviations of independent rows.


def overview_tables(summary: Summary) -> Iterator[Table]:
    """For each phi, the worst case over sizes and angles."""
    return (_overview(phi, estimates) for phi, estimates in _by_phi(summary).items())


def detail_tables(summary: Summary) -> Iterator[Table]:
    """For each phi, a row for each cell and pair."""
    return (_one_by_one(phi, estimates) for phi, estimates in _by_phi(summary).items())


def _by_phi(summary: Summary) -> dict[str, list[Estimates]]:
    groups: dict[str, list[Estimates]] = collections.defaultdict(list)
    for estimates in estimates_by_variant(summary):
        groups[estimates[0].cell.phi] += estimates
    return groups


def _table(phi: str, table: Table) -> Table:
    """With the phi in its name, if it is not the sign."""
    if phi == SIGN:
        return table
    return dataclasses.replace(
        table,
        name=f"{table.name}_phi_{phi}",
        title=f"{table.title}, phi = {phi}",
        note=f"{table.note} The estimate is |h(p) - h(r)|_1 / 2k; the theory is that of the sign.",
    )


def _overview(phi: str, estimates: list[Estimates]) -> Table:
    matrices = matrices_of(found.cell for found in estimates)

    def place(found: Estimates) -> tuple[int, int, str]:
        return matrices.index(found.cell.matrix), PIPELINES.index(found.cell.pipeline), found.kind

    groups = collections.defaultdict(list)
    for found in sorted(estimates, key=place):
        groups[found.cell.matrix, found.cell.pipeline, found.kind].append(_statistics(found))
    rows = [[*keys, *_worst(group)] for keys, group in groups.items()]
    header = ["matrix", "pipeline", "pairs", "largest bias", "variance ratio", "largest tail (%)"]
    *fewer, most = sorted({len(found.errors) for found in estimates})
    repetitions = listed([*fewer, counted(most, "repetition")], "or")
    note = (
        f"Over all sizes and angles, with {repetitions}. Bias is "
        "a share of pi, ± its standard error. The variance ratio is to independent rows. The tail "
        "is the share of estimates more than 3 of their deviations off; for them it is about 0.3."
    )
    return _table(phi, Table("angles", "Angle estimates", header, rows, note, key_columns=3))


def _one_by_one(phi: str, estimates: list[Estimates]) -> Table:
    rows = [_details(found) for found in sorted(estimates, key=lambda found: found.cell)]
    header = [
        "matrix", "pipeline", "pairs", "k", "angle/pi", "bias", "variance", "ratio", "Theorem 4.2",
        "tail (%)", "far (%)", "corollary (%)",
    ]  # fmt: skip
    note = (
        "Theorem 4.2 bounds the variance for Toeplitz and the short pipeline; * is vacuous. "
        "Far estimates are k^(-1/3) or more off; the corollary's factor bounds their share "
        "for Toeplitz and the extended pipeline. Both bounds hide constants."
    )
    title = "Angle estimates, one by one"
    return _table(phi, Table("angles_all", title, header, rows, note, key_columns=5))


def _statistics(found: Estimates) -> _Statistics:
    independent = theory.independent_variance(found.cell.bits, math.pi * found.angle) or math.nan
    variance = found.errors.var(ddof=1) if len(found.errors) > 1 else math.nan
    return _Statistics(
        bias=found.errors.mean(),
        standard_error=math.sqrt(variance / len(found.errors)),
        variance=variance,
        variance_ratio=variance / independent,
        tail=np.mean(np.abs(found.errors) > 3 * math.sqrt(independent)),
    )


def _bias(statistics: _Statistics) -> str:
    if math.isnan(statistics.standard_error):
        return f"{statistics.bias:+.4f}"
    return f"{statistics.bias:+.4f} ± {statistics.standard_error:.4f}"


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _worst(group: list[_Statistics]) -> list[str]:
    most_biased = max(group, key=lambda one: abs(one.bias))
    ratios = [one.variance_ratio for one in group if not math.isnan(one.variance_ratio)]
    ratio_range = f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else "-"
    return [_bias(most_biased), ratio_range, f"{100 * max(one.tail for one in group):.1f}"]


def _details(found: Estimates) -> list[str]:
    cell = found.cell
    statistics = _statistics(found)
    bound = theory.variance_bound(cell.bits, math.pi * found.angle)
    far = np.mean(np.abs(found.errors) >= cell.bits ** (-1 / 3))
    return [
        cell.matrix,
        cell.pipeline,
        found.kind,
        str(cell.bits),
        f"{found.angle:.3f}",
        _bias(statistics),
        _number(statistics.variance, ".2e"),
        _number(statistics.variance_ratio, ".2f"),
        f"{bound:.2e}" + ("*" if bound.vacuous else ""),
        f"{100 * statistics.tail:.1f}",
        f"{100 * far:.1f}",
        f"{100 * (1 - theory.corollary_factor(cell.bits)):.1f}",
    ]

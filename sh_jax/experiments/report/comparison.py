"""How each matrix's mean differs from that of `random`, and whether chance explains it."""

import math
from typing import NamedTuple

import scipy.special

from sh_jax.errors import counted
from sh_jax.experiments.cells import REFERENCE, Cell
from sh_jax.experiments.report.measures import Measure
from sh_jax.experiments.report.summary import Sample, Summary, matrices_of
from sh_jax.experiments.report.wording import listed

_CLEAR = 3  # Standard errors.
_ROUNDING = 1e-6  # Of a mean: no smaller difference can be told from float32's.


class Difference(NamedTuple):
    """A cell's mean minus that of `random` at the same size, pipeline and phi.

    The two cells have independent seeds, so the standard error is `sqrt(s1² / n1 + s2² / n2)`.
    """

    cell: Cell
    value: float
    standard_error: float
    degrees_of_freedom: float  # Welch's.
    same_rate: bool  # Else it may be the learning rates that differ, and not the matrices.

    def exceeds(self, standard_errors: int = 1) -> bool:
        """Whether it is further from zero than this many standard errors."""
        return abs(self.value) > standard_errors * self.standard_error

    def chance(self, standard_errors: int = 1) -> float:
        """How often it would exceed them if the two matrices were equally good."""
        if not self.standard_error:
            return 0.0
        return 2 * scipy.special.stdtr(self.degrees_of_freedom, -standard_errors)

    @property
    def stars(self) -> str:
        """One if it exceeds its standard error, and two if it exceeds three of them."""
        if not self.same_rate:
            return ""
        return "*" * (self.exceeds() + self.exceeds(_CLEAR))


class Comparison(NamedTuple):
    """The differences of one table, in words."""

    headline: str
    findings: list[str]  # One for each matrix.


STARS_NOTE = "* exceeds its standard error; ** exceeds three of them."


def differences(summary: Summary, cells: list[Cell], measure: Measure) -> list[Difference]:
    """Those of the cells for which they and `random` have two or more repetitions."""
    found = []
    for cell in cells if measure.is_compared else ():
        other = cell._replace(matrix=REFERENCE)
        own, reference = (summary.sample(one, measure.metric) for one in (cell, other))
        if cell != other and own and reference and min(own.runs, reference.runs) > 1:
            same_rate = summary.rates(cell) == summary.rates(other)
            found.append(_difference(cell, own, reference, same_rate))
    return found


def compare(summary: Summary, cells: list[Cell], measure: Measure) -> Comparison:
    """Says which of the differences of one table's cells exceed their standard error."""
    everything = differences(summary, cells, measure)
    if not everything:
        needs = f"2 or more repetitions of both {REFERENCE} and another matrix at one size"
        return Comparison(f"There is no comparison with {REFERENCE}, which needs {needs}.", [])
    found = [one for one in everything if one.same_rate]
    sentences = [_count(found)] if found else []
    if len(found) < len(everything):
        sentences.append(
            f"No verdict is given on {counted(len(everything) - len(found), 'cell')} trained at "
            f"another learning rate than {REFERENCE}; tune='size' gives all matrices one rate."
        )
    noun = " error" if measure.is_error_rate else ""
    findings = [
        _finding(matrix, [one for one in everything if one.cell.matrix == matrix], noun)
        for matrix in matrices_of(one.cell for one in everything)
    ]
    return Comparison(" ".join(sentences), findings)


def _count(found: list[Difference]) -> str:
    beyond, clear = (sum(one.exceeds(level) for one in found) for level in (1, _CLEAR))
    by_chance, clear_by_chance = (sum(one.chance(level) for one in found) for level in (1, _CLEAR))
    return (
        f"Of {counted(len(found), 'difference')} from {REFERENCE}, {_exceed(beyond)} one standard "
        f"error (*) and {_exceed(clear)} three (**). Chance alone would give about "
        f"{by_chance:.1f} and {clear_by_chance:.1f}."
    )


def _difference(cell: Cell, own: Sample, reference: Sample, same_rate: bool) -> Difference:
    errors = [sample.std / math.sqrt(sample.runs) for sample in (own, reference)]
    standard_error = math.hypot(*errors)
    degrees_of_freedom = math.inf
    if standard_error:
        shares = [(error / standard_error) ** 2 for error in errors]
        spread = shares[0] ** 2 / (own.runs - 1) + shares[1] ** 2 / (reference.runs - 1)
        degrees_of_freedom = 1 / spread
    value = own.mean - reference.mean
    if abs(value) <= _ROUNDING * abs(reference.mean):
        value = 0.0
    return Difference(cell, value, standard_error, degrees_of_freedom, same_rate)


def _exceed(count: int) -> str:
    return {0: "none exceeds", 1: "1 exceeds"}.get(count, f"{count} exceed")


def _finding(matrix: str, found: list[Difference], noun: str) -> str:
    clauses = []
    for word, sign in (("higher", 1), ("lower", -1)):
        sizes = [
            f"{one.cell.bits}{one.stars}" for one in found if one.stars and sign * one.value > 0
        ]
        if sizes:
            clauses.append(f"{word}{noun} at k = {listed(sizes)}")
    if not clauses and any(one.same_rate for one in found):
        clauses.append("within one standard error")
    if unjudged := [one.cell.bits for one in found if not one.same_rate]:
        clauses.append(f"another rate at k = {listed(unjudged)}")
    return f"{matrix}: {'; '.join(clauses)}"

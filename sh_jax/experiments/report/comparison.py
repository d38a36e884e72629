"""How each matrix's mean error differs from that of `random`, and whether chance explains it."""

import math
from typing import NamedTuple

import scipy.special

from sh_jax.experiments.cells import Cell
from sh_jax.experiments.report.summary import Errors, Summary, matrices_of
from sh_jax.experiments.report.wording import counted, listed

REFERENCE = "random"
_CLEAR = 3  # Standard errors.


class Difference(NamedTuple):
    """A cell's mean error minus that of `random` at the same size and pipeline, in points.

    The two cells have independent seeds, so the standard error is `sqrt(s1² / n1 + s2² / n2)`.
    """

    cell: Cell
    value: float
    standard_error: float
    degrees_of_freedom: float  # Welch's.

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
        return "*" * (self.exceeds() + self.exceeds(_CLEAR))


class Comparison(NamedTuple):
    """The differences of one table, in words."""

    headline: str
    findings: list[str]  # One for each matrix.


STARS_NOTE = "* exceeds its standard error; ** exceeds three of them."


def differences(summary: Summary, cells: list[Cell], split: str) -> list[Difference]:
    """Those of the cells for which they and `random` have two or more repetitions."""
    found = []
    for cell in cells:
        own = summary.errors(cell, split)
        reference = summary.errors(cell._replace(matrix=REFERENCE), split)
        if cell.matrix != REFERENCE and own and reference and min(own.runs, reference.runs) > 1:
            found.append(_difference(cell, own, reference))
    return found


def compare(summary: Summary, cells: list[Cell], split: str) -> Comparison:
    """Says which of the differences of one pipeline's cells exceed their standard error."""
    found = differences(summary, cells, split)
    if not found:
        needs = f"2 or more repetitions of both {REFERENCE} and another matrix at one size"
        return Comparison(f"There is no comparison with {REFERENCE}, which needs {needs}.", [])
    beyond, clear = (sum(one.exceeds(level) for one in found) for level in (1, _CLEAR))
    by_chance, clear_by_chance = (sum(one.chance(level) for one in found) for level in (1, _CLEAR))
    headline = (
        f"Of {counted(len(found), 'difference')} from {REFERENCE}, {_exceed(beyond)} one standard "
        f"error (*) and {_exceed(clear)} three (**). Chance alone would give about "
        f"{by_chance:.1f} and {clear_by_chance:.1f}."
    )
    findings = [
        _finding(matrix, [one for one in found if one.cell.matrix == matrix])
        for matrix in matrices_of(one.cell for one in found)
    ]
    return Comparison(headline, findings)


def _difference(cell: Cell, own: Errors, reference: Errors) -> Difference:
    own_variance = own.std**2 / own.runs
    reference_variance = reference.std**2 / reference.runs
    variance = own_variance + reference_variance
    spread = own_variance**2 / (own.runs - 1) + reference_variance**2 / (reference.runs - 1)
    degrees_of_freedom = variance**2 / spread if spread else math.inf
    # Where all errors are equal, both of these are rounding noise, which must count as zero.
    value = round(own.mean - reference.mean, 9)
    standard_error = round(math.sqrt(variance), 9)
    return Difference(cell, value, standard_error, degrees_of_freedom)


def _exceed(count: int) -> str:
    return {0: "none exceeds", 1: "1 exceeds"}.get(count, f"{count} exceed")


def _finding(matrix: str, found: list[Difference]) -> str:
    clauses = []
    for word, sign in (("higher", 1), ("lower", -1)):
        sizes = [
            f"{one.cell.bits}{one.stars}" for one in found if one.stars and sign * one.value > 0
        ]
        if sizes:
            clauses.append(f"{word} error at k = {listed(sizes)}")
    return f"{matrix}: {'; '.join(clauses) or 'within one standard error'}"

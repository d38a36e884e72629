"""The paper's quantities and bounds. docs/theory.md says what each one assumes."""

from sh_jax.theory.answers import Bound, Count
from sh_jax.theory.bounds import (
    balance_bound,
    bits_needed,
    concentration_bound,
    corollary_factor,
    independent_variance,
    variance_bound,
)
from sh_jax.theory.structure import Graph, chromatic_number, psi, row_graph

__all__ = [
    "Bound",
    "Count",
    "Graph",
    "balance_bound",
    "bits_needed",
    "chromatic_number",
    "concentration_bound",
    "corollary_factor",
    "independent_variance",
    "psi",
    "row_graph",
    "variance_bound",
]

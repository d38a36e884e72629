"""What a workdir records of a registered family, whose code it does not hold.

The record lets a sweep notice that the definition changed, and a report do without it.
"""

import itertools
from pathlib import Path
from typing import TypeAlias, TypedDict

from ml_collections import ConfigDict

from sh_jax.errors import InputError
from sh_jax.experiments.cells import options_of
from sh_jax.hashing import width_of
from sh_jax.matrices import FAMILIES, registry
from sh_jax.matrices.fingerprint import fingerprint, same_fingerprint


class Specimen(TypedDict):
    """The matrix that a family draws from a fixed key, at one size."""

    shape: list[int]
    fingerprint: list[float]
    values: int
    bytes: int


Families: TypeAlias = dict[str, list[Specimen]]


def describe(config: ConfigDict, dim: int) -> Families:
    """The config's registered families, at each size that it runs. Refuses one that is unfit."""
    widths = {width_of(dim, pipeline) for pipeline in config.pipelines}
    shapes = sorted(itertools.product(config.hash_sizes, widths))
    return {
        name: [_specimen(name, bits, width) for bits, width in shapes]
        for name in config.matrices
        if name not in FAMILIES
    }


def differing(first: Families, second: Families) -> list[str]:
    """The names that two descriptions of one config define differently."""
    return [name for name in first if not all(map(_same, first[name], second[name]))]


def merged(recorded: Families, current: Families, workdir: Path) -> Families:
    """The records of both, after a check that each current family still draws what it drew."""
    families = dict(recorded)
    for name, specimens in current.items():
        by_shape = {tuple(specimen["shape"]): specimen for specimen in specimens}
        for old in recorded.get(name, []):
            shape = tuple(old["shape"])
            if not _same(old, by_shape.get(shape) or _specimen(name, *shape)):
                raise InputError(
                    f"{workdir} was run with another definition of the family {name!r}: its "
                    f"{shape} matrix has changed. Restore it, register the new one under another "
                    "name, or use another workdir."
                )
            by_shape[shape] = old  # Else many changes within rounding could add up.
        families[name] = [by_shape[shape] for shape in sorted(by_shape)]
    return families


def _specimen(name: str, bits: int, width: int) -> Specimen:
    matrix = registry.specimen(name, (bits, width), options_of(name))
    return Specimen(
        shape=[bits, width],
        fingerprint=fingerprint(matrix),
        values=matrix.value_count,
        bytes=matrix.nbytes,
    )


def _same(first: Specimen, second: Specimen) -> bool:
    return same_fingerprint(first["fingerprint"], second["fingerprint"])

"""A row of the table: what to compile, and what it may cost."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
from jax.typing import DTypeLike

from benchmarks.accelerators.chips import Chip
from benchmarks.accelerators.compiler import Estimate, Program

GB = 10**9


class Budget(NamedTuple):
    """The most that a case may take on any chip of one kind. None sets no bound."""

    milliseconds: float | None = None
    bytes_ratio: float | None = None  # Of the bytes that its peer moves.
    operations: int | None = None
    written_bytes: float | None = None
    temporary_bytes: int | None = None
    memory_bytes: int | None = None  # The chip's own memory is always a bound.
    loop_trips: int | None = None
    ffts: int | None = None
    scalar_gathers: int | None = None
    longest_sort: int | None = None


def tpu_budget(milliseconds: float, scalar_gathers: int = 0, longest_sort: int = 0) -> Budget:
    """On a TPU nothing may gather single values or sort, unless its budget says so."""
    return Budget(milliseconds, scalar_gathers=scalar_gathers, longest_sort=longest_sort)


@dataclasses.dataclass(frozen=True)
class Case:
    """Programs that are reported together."""

    name: str
    calls: tuple[tuple[Program, int], ...]  # Each program, and how often it is called.
    budget: Budget
    peer: "Case | None" = None
    quick: bool = False  # Whether continuous integration compiles it.

    @classmethod
    def once(
        cls,
        name: str,
        program: Program,
        budget: Budget,
        peer: "Case | None" = None,
        quick: bool = False,
    ) -> "Case":
        """One call of one program."""
        return cls(name, ((program, 1),), budget, peer, quick)


class Result(NamedTuple):
    """A case's estimate for one chip."""

    case: Case
    chip: Chip
    estimate: Estimate
    bytes_ratio: float | None

    def excesses(self) -> Iterator[str]:
        """A sentence for each bound that it is past."""
        budget, estimate = self.case.budget, self.estimate
        name = f"{self.case.name} on {self.chip.name}"
        if budget.bytes_ratio is not None and self.bytes_ratio is None:
            yield f"{name}: a loop hides the bytes that it moves."
        memory_bytes = budget.memory_bytes or self.chip.memory_bytes
        figures = {
            "milliseconds": (1000 * estimate.seconds, budget.milliseconds),
            "times its peer's bytes": (self.bytes_ratio, budget.bytes_ratio),
            "operations": (estimate.operations, budget.operations),
            "bytes written": (estimate.written_bytes, budget.written_bytes),
            "bytes of temporary memory": (estimate.temporary_bytes, budget.temporary_bytes),
            "bytes of memory": (estimate.memory_bytes, memory_bytes),
            "loop trips": (estimate.loop_trips, budget.loop_trips),
            "FFTs": (estimate.ffts, budget.ffts),
            "scalar gathers": (estimate.scalar_gathers, budget.scalar_gathers),
            "values in a sort": (estimate.longest_sort, budget.longest_sort),
        }
        for unit, (figure, bound) in figures.items():
            if figure is not None and bound is not None and figure > bound:
                yield f"{name}: {figure:.4g} {unit}, past {bound:.4g}."


def combined(calls: list[tuple[Estimate, int]]) -> Estimate:
    """The estimate for programs that are each called so many times, one after another."""
    moved = [each.bytes_moved * count for each, count in calls if each.bytes_moved is not None]
    return Estimate(
        seconds=sum(each.seconds * count for each, count in calls),
        bytes_moved=sum(moved) if len(moved) == len(calls) else None,
        operations=sum(each.operations * count for each, count in calls),
        written_bytes=sum(each.written_bytes * count for each, count in calls),
        temporary_bytes=max(each.temporary_bytes for each, _ in calls),
        memory_bytes=max(each.memory_bytes for each, _ in calls),
        loop_trips=max(each.loop_trips for each, _ in calls),
        ffts=max(each.ffts for each, _ in calls),
        scalar_gathers=max(each.scalar_gathers for each, _ in calls),
        longest_sort=max(each.longest_sort for each, _ in calls),
    )


def outline(dtype: DTypeLike, *shape: int) -> jax.Array:
    """An array's type and shape, which is all of it that a compiler needs."""
    return cast(jax.Array, jax.ShapeDtypeStruct(shape, dtype))

"""Numbers that carry their caveats."""

from typing import Self


class Bound(float):
    """A float, with `vacuous` (it says nothing at these sizes) and a `note` on its assumptions."""

    vacuous: bool
    note: str

    def __new__(cls, value: float, vacuous: bool = False, note: str = "") -> Self:
        bound = super().__new__(cls, value)
        bound.vacuous, bound.note = bool(vacuous), note
        return bound

    def __repr__(self) -> str:
        return f"{float(self):.6g} ({'vacuous; ' * self.vacuous}{self.note})"


class Count(int):
    """An int, with `exact` (else it is an upper bound) and a `note` on why it may not be."""

    exact: bool
    note: str

    def __new__(cls, value: int, exact: bool = True, note: str = "") -> Self:
        count = super().__new__(cls, value)
        count.exact, count.note = exact, note
        return count

    def __repr__(self) -> str:
        return f"{int(self)}" + ("" if self.exact else f" (an upper bound; {self.note})")

"""The metrics that get a table and a figure, and how their numbers are written."""

import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from sh_jax.experiments.cells import Cell
from sh_jax.experiments.phis import SIGN
from sh_jax.experiments.tasks.task import Metric, Task

_LONGEST_NAME = 40  # Characters of a metric in the name of a file.


class Measure(NamedTuple):
    """One metric of one task."""

    task: str
    metric: str
    style: Metric

    @property
    def name(self) -> str:
        """How the names of its files begin."""
        own = self.style.short_name or self.metric
        safe = re.sub(r"[^\w.+@-]", lambda odd: f"%{ord(odd[0]):02X}", own)
        if len(safe) > _LONGEST_NAME:
            safe = f"{safe[:_LONGEST_NAME]}-{zlib.crc32(own.encode()):08x}"
        return f"{self.task}_{safe}"

    @property
    def heading(self) -> str:
        """Its title and its unit."""
        return self.style.title + (f" ({self.style.unit})" if self.style.unit else "")

    @property
    def is_error_rate(self) -> bool:
        """Whether it is in percent, as the paper's are."""
        return self.style.unit == "%"

    @property
    def is_compared(self) -> bool:
        """Whether each matrix is tested against the reference."""
        return self.style.compared and not self.style.is_cost

    def number(self, value: float, digits: int = 4) -> str:
        """An error rate has two decimals, a count has all its digits, and others have so many."""
        if self.is_error_rate:
            return f"{value:.2f}"
        if 10**digits <= abs(value) < 1e12:
            return f"{value:,.0f}"
        return f"{value:.{digits}g}"


def measures_of(task: Task, metrics: Iterable[str]) -> list[Measure]:
    """Those of a built-in task, or one for each of the metrics that a user's task has given."""
    styles = task.metrics
    if styles is None:
        styles = {name: Metric(f"{task.name}: {name}") for name in sorted(metrics)}
    return [Measure(task.name, name, style) for name, style in styles.items()]


def file_suffix(cell: Cell) -> str:
    """How the names of the files of its pipeline and phi end."""
    return cell.pipeline + ("" if cell.phi == SIGN else f"_{cell.phi}")

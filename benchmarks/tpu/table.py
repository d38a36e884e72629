"""The page of results."""

import dataclasses

from tabulate import tabulate

from benchmarks.tpu.cases import Result
from benchmarks.tpu.compiler import Chip, versions


@dataclasses.dataclass
class Section:
    """Results under one heading."""

    title: str
    description: str
    adds_up: bool
    results: list[Result] = dataclasses.field(default_factory=list)


def page(sections: list[Section], chips: list[Chip]) -> str:
    """One table in Markdown. Its last three columns are for the first chip."""
    rows: list[list[str]] = []
    for section in sections:
        if section.results:
            rows += [[f"**{section.title}**"], *_rows(section, chips)]
    times = [f"time, {chip.name}" for chip in chips]
    headers = ["program", *times, "bytes moved", "against `random`", "memory"]
    rows = [row + [""] * (len(headers) - len(row)) for row in rows]
    return "\n".join(
        [
            "# The TPU compiler's estimates\n",
            f"Nothing here ran on a TPU. `make tpu` wrote this page, with {versions()}.",
            "[The method](../tpu.md) says how far to trust it. Bytes and memory are for "
            f"{chips[0].name}.\n",
            *(f"- **{each.title}**: {each.description}" for each in sections if each.results),
            "",
            tabulate(rows, headers, tablefmt="github", disable_numparse=True),
            "",
        ]
    )


def _rows(section: Section, chips: list[Chip]) -> list[list[str]]:
    by_name: dict[str, dict[Chip, Result]] = {}
    for result in section.results:
        by_name.setdefault(result.case.name, {})[result.chip] = result
    rows = []
    for name, results in by_name.items():
        first = next(iter(results.values()))
        times = [
            duration(results[chip].estimate.seconds) if chip in results else "" for chip in chips
        ]
        moved = "" if first.estimate.bytes_moved is None else _size(first.estimate.bytes_moved)
        ratio = "" if first.bytes_ratio is None else f"{first.bytes_ratio:.2f}"
        rows.append([name, *times, moved, ratio, _size(first.estimate.memory_bytes)])
    if section.adds_up:
        totals = (
            sum(result.estimate.seconds for result in section.results if result.chip == chip)
            for chip in chips
        )
        rows.append(["in all", *map(duration, totals)])
    return rows


def duration(seconds: float) -> str:
    """Three digits, in a unit that suits."""
    return _scaled(seconds, {"min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6})


def _size(count: int) -> str:
    return _scaled(count, {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3})


def _scaled(value: float, units: dict[str, float]) -> str:
    rounded = float(f"{value:.3g}")
    unit = next((name for name, size in units.items() if rounded >= size), list(units)[-1])
    return f"{rounded / units[unit]:.3g} {unit}"

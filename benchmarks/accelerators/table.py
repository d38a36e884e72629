"""The page of results."""

import dataclasses
from collections.abc import Callable

from tabulate import tabulate

from benchmarks.accelerators.cases import Result
from benchmarks.accelerators.chips import Chip, Gpu

Results = dict[Chip, Result]  # Of one case.
Columns = dict[str, Callable[[Results], str]]


@dataclasses.dataclass
class Section:
    """Results under one heading."""

    title: str
    description: str
    adds_up: bool
    results: list[Result] = dataclasses.field(default_factory=list)


def page(sections: list[Section], chips: list[Chip]) -> str:
    """One table in Markdown, for chips of one kind."""
    on_gpus = isinstance(chips[0], Gpu)
    if on_gpus:
        kind, title, columns = "GPU", "counts", _gpu_columns()
        names = " / ".join(chip.name for chip in chips)
        legend = f"Where the chips differ, a cell gives {names}."
    else:
        kind, title, columns = "TPU", "estimates", _tpu_columns(chips)
        legend = f"Bytes and memory are for {chips[0].name}."
    sections = [section for section in sections if section.results]
    rows: list[list[str]] = []
    for section in sections:
        rows += [[f"**{section.title}**"], *_rows(section, columns)]
        if section.adds_up and not on_gpus:
            rows.append(["in all", *(_total_time(section, chip) for chip in chips)])
    headers = ["program", *columns]
    rows = [row + [""] * (len(headers) - len(row)) for row in rows]
    return "\n".join(
        [
            f"# The {kind} compiler's {title}\n",
            f"Nothing here ran on a {kind}. `make {kind.lower()}` wrote this page, with "
            f"{chips[0].versions()}.",
            f"[The method](../accelerators.md) says how far to trust it. {legend}\n",
            *(f"- **{section.title}**: {section.description}" for section in sections),
            "",
            tabulate(rows, headers, tablefmt="github", disable_numparse=True),
            "",
        ]
    )


def _rows(section: Section, columns: Columns) -> list[list[str]]:
    by_name: dict[str, Results] = {}
    for result in section.results:
        by_name.setdefault(result.case.name, {})[result.chip] = result
    return [
        [name, *(column(results) for column in columns.values())]
        for name, results in by_name.items()
    ]


def _gpu_columns() -> Columns:
    def column(field: str, show: Callable[[int], str]) -> Callable[[Results], str]:
        def cell(results: Results) -> str:
            texts = [show(getattr(result.estimate, field)) for result in results.values()]
            return texts[0] if len(set(texts)) == 1 else " / ".join(text or "0" for text in texts)

        return cell

    return {
        "operations": column("operations", _count),
        "bytes written": column("written_bytes", _size),
        "temporary memory": column("temporary_bytes", _size),
        "loop trips": column("loop_trips", _count),
        "longest sort": column("longest_sort", _count),
        "FFTs": column("ffts", _count),
    }


def _tpu_columns(chips: list[Chip]) -> Columns:
    def time(chip: Chip) -> Callable[[Results], str]:
        return lambda results: _duration(results[chip].estimate.seconds) if chip in results else ""

    def of_first(show: Callable[[Result], str]) -> Callable[[Results], str]:
        return lambda results: show(next(iter(results.values())))

    return {
        **{f"time, {chip.name}": time(chip) for chip in chips},
        "bytes moved": of_first(lambda r: _size(r.estimate.bytes_moved or 0)),
        "against `random`": of_first(lambda r: f"{r.bytes_ratio:.2f}" if r.bytes_ratio else ""),
        "memory": of_first(lambda r: _size(r.estimate.memory_bytes)),
    }


def _total_time(section: Section, chip: Chip) -> str:
    return _duration(sum(each.estimate.seconds for each in section.results if each.chip == chip))


def _count(count: int) -> str:
    return f"{count:,}" if count else ""


def _duration(seconds: float) -> str:
    return _scaled(seconds, {"min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6})


def _size(count: int) -> str:
    return _scaled(count, {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}) if count else ""


def _scaled(value: float, units: dict[str, float]) -> str:
    """Three digits, in a unit that suits."""
    rounded = float(f"{value:.3g}")
    unit = next((name for name, size in units.items() if rounded >= size), list(units)[-1])
    return f"{rounded / units[unit]:.3g} {unit}"

"""The results as a Markdown page and its figures."""

import html
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from tabulate import tabulate

from benchmarks.harness import Point, Row, duration
from benchmarks.sections import SECTIONS, Result
from sh_jax import files

_HEADER = ("", "work", "sh_jax", "peer", "ratio")
_BARS = {"encode": "Hashing", "nearest": "Hamming search, top 10"}
_OUR_COLOURS = {"sh_jax sign": "#90cdf4", "sh_jax trellis": "#4299e1", "sh_jax": "#4299e1"}
_OUR_COLOUR = "#1a4a85"
_PEER_COLOURS = ("#dd6b20", "#38a169", "#9f7aea", "#e53e3e", "#718096")


def markdown(results: Mapping[str, Result]) -> str:
    """A table for each section. The machine is named wherever it differs from the one above."""
    parts, machine = [], ""
    for name, result in results.items():
        if result.machine != machine:
            machine = result.machine
            parts.append(machine)
        table = tabulate(map(cells, result.rows), _HEADER, "github", disable_numparse=True)
        section = SECTIONS[name]
        run = f"`--only {name}`, run on {result.date} in {duration(result.seconds)}."
        parts += [f"## {section.title}", " ".join([*section.method.split(), run]), table]
    return "\n\n".join(parts) + "\n"


def cells(row: Row) -> list[str]:
    """A row's text. A ratio is bold where the peer is ahead."""
    ratio = "" if row.ratio is None else f"{row.ratio:.3g}"
    if ratio and float(ratio) < 1:
        ratio = f"**{ratio}**"
    texts = (row.group, row.work, row.ours, row.peer)
    escaped = [html.escape(text, quote=False).replace("|", "\\|") for text in texts]
    return [*escaped, ratio]


def save_figures(results: Mapping[str, Result], path: Path) -> None:
    """The bars go to `path`, and the curves beside it. A figure with no results is left alone."""
    rows = [row for result in results.values() for row in result.rows]
    points = [point for result in results.values() for point in result.points]
    figures = {
        path: _bars(rows),
        path.with_stem(f"{path.stem}_recall"): _recall_against_speed(points),
        path.with_stem(f"{path.stem}_bytes"): _recall_against_bytes(points),
    }
    for target, figure in figures.items():
        if figure is not None:
            with files.replacing(target) as stream:
                figure.savefig(stream, format=path.suffix[1:], dpi=110)


def _bars(rows: Sequence[Row]) -> Figure | None:
    timed = [row for row in rows if row.ratio and not row.work.endswith(("top 1", "top 100"))]
    groups = [group for group in _BARS if any(row.group == group for row in timed)]
    if not groups:
        return None
    figure = Figure((10, 3.2), layout="constrained")
    for axes, group in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        shown = [row for row in timed if row.group == group]
        peers = sorted({row.peer.split(":")[0].split()[0] for row in shown})
        labels = [row.work.removesuffix(", top 10") for row in shown]
        bars = axes.barh(labels, [row.ratio for row in shown], color="#2b6cb0")
        axes.bar_label(bars, fmt="%.1f", padding=3)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(title=_BARS[group], xlabel=f"times as fast as {' or '.join(peers)}")
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _recall_against_speed(points: Sequence[Point]) -> Figure | None:
    figure = _curves([point for point in points if point.figure == "speed"], "queries a second")
    for axes in figure.axes if figure else ():
        axes.axhline(0.95, color="black", linewidth=0.8)
        axes.set_ylim(0.8, 1)
    return figure


def _recall_against_bytes(points: Sequence[Point]) -> Figure | None:
    shown = [point for point in points if point.figure == "bytes"]
    return _curves(shown, "bytes a vector, in the saved file")


def _curves(points: Sequence[Point], cost_label: str) -> Figure | None:
    """A panel for each `Point.panel`, two to a row, with one legend for all."""
    panels = list(dict.fromkeys(point.panel for point in points))
    if not panels:
        return None
    colours = _colours(list(dict.fromkeys(point.series for point in points)))
    figure_rows = (len(panels) + 1) // 2
    figure = Figure((10, 0.6 + 3.4 * figure_rows), layout="constrained")
    lines = {}
    for number, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(figure_rows, min(2, len(panels)), number)
        for series, colour in colours.items():
            curve = [point for point in points if (point.panel, point.series) == (panel, series)]
            curve.sort(key=lambda point: point.recall)
            if curve:
                costs = [point.cost for point in curve]
                recalls = [point.recall for point in curve]
                (lines[series],) = axes.plot(costs, recalls, "o-", color=colour, markersize=4)
        axes.set(title=panel, xlabel=cost_label, ylabel="recall@10")
        _style(axes)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
    return figure


def _colours(names: Sequence[str]) -> dict[str, str]:
    """Ours are blue."""
    ours = [name for name in names if name.startswith("sh_jax")]
    peers = [name for name in names if name not in ours]
    colours = {name: _OUR_COLOURS.get(name, _OUR_COLOUR) for name in ours}
    for number, name in enumerate(peers):
        colours[name] = _PEER_COLOURS[number % len(_PEER_COLOURS)]
    return colours


def _style(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)

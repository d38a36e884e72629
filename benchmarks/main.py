"""Runs the benchmarks and writes their table and plot."""

import argparse
import importlib.metadata
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from matplotlib.figure import Figure
from tabulate import tabulate

import sh_jax as sh
from benchmarks import hashing, index, scale, search, training
from benchmarks.harness import Row
from sh_jax import files
from sh_jax.experiments import manifest
from sh_jax.kernels import build

_PEERS = ("faiss-cpu", "scipy", "fht-cpu", "usearch", "torch")
_PLOTTED = {"encode": "Hashing", "nearest": "Hamming search, top 10"}


def main() -> None:
    """See --help."""
    arguments = _arguments()
    if not sh.native_available():
        sys.exit("The native kernels are not available.")
    rows = []
    for name in arguments.only or list(_suites(None)):
        for suite in _suites(arguments.embeddings)[name]:
            for row in suite():
                print(*_cells(row), sep=" | ", file=sys.stderr)
                rows.append(row)
    header = ["", "work", "sh_jax", "peer", "ratio", "target"]
    table = tabulate(map(_cells, rows), header, "github", disable_numparse=True)
    text = f"{_machine()}\n\n{table}\n"
    print(text)
    if arguments.output:
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        files.write_text(arguments.output, f"<!-- Written by scripts/benchmark.py. -->\n{text}")
    if arguments.plot:
        _plot(rows).savefig(arguments.plot, dpi=110)


def _suites(embeddings: Path | None) -> dict[str, list[Callable[[], Iterator[Row]]]]:
    return {
        "encode": [hashing.circulants],
        "variants": [hashing.variants, hashing.against_dense, hashing.transforms],
        "nearest": [search.batches, search.single],
        "index": [lambda: index.searching(embeddings), index.building],
        "training": [training.training],
        "also": [hashing.overheads, search.others],
        "scale": [scale.growth, scale.large_file, scale.start_up],
    }


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(_suites(None)), help="default: all")
    parser.add_argument("--embeddings", type=Path, help="a .npy file to index, besides MNIST")
    parser.add_argument("--output", type=Path, help="a Markdown file for the table")
    parser.add_argument("--plot", type=Path, help="an image file")
    return parser.parse_args()


def _cells(row: Row) -> list[str]:
    missed = row.target is not None and (row.ratio or 0) < row.target
    ratio, target = ("" if v is None else f"{v:.3g}" for v in (row.ratio, row.target))
    return [*row[:4], ratio, target + (" **missed**" if missed else "")]


def _machine() -> str:
    machine = manifest.machine()
    macros = build._macros(build._compiler_command())
    sets = [s for s in ("AVX512VPOPCNTDQ", "AVX512BW", "AVX2", "ARM_NEON") if f"__{s}" in macros]
    compiler = re.findall(r'__VERSION__ "(.*)"', macros)[0]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *_PEERS))
    return (
        f"{machine['hardware']}; kernels built for {sets[0] if sets else 'no known SIMD'} by "
        f"{'GCC ' * ('__clang__' not in macros)}{compiler}; {versions}."
    )


def _plot(rows: list[Row]) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    for axes, (group, title) in zip(figure.subplots(1, 2), _PLOTTED.items(), strict=True):
        shown = [r for r in rows if r.group == group and not r.work.endswith(("top 1", "top 100"))]
        peers = sorted({row.peer.split(":")[0].split()[0] for row in shown})
        labels = [row.work.removesuffix(", top 10") for row in shown]
        bars = axes.barh(labels, [row.ratio for row in shown], color="#2b6cb0")
        axes.bar_label(bars, fmt="%.1f", padding=3)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(title=title, xlabel=f"times as fast as {' or '.join(peers)}")
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    return figure

"""The evaluate command."""

import sys
from argparse import Namespace

import tqdm
from matplotlib.figure import Figure
from tabulate import tabulate

from sh_jax import files
from sh_jax.cli import streams
from sh_jax.data.source import check_order
from sh_jax.errors import InputError
from sh_jax.search import recall


def evaluate(arguments: Namespace) -> None:
    """Writes a table and a plot of recall against size."""
    streams.check_outputs(
        [arguments.output, arguments.plot], [arguments.vectors, arguments.queries]
    )
    if (plot_format := arguments.plot.suffix[1:].lower()) not in ("png", "pdf", "svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg, got {arguments.plot}.")
    key, options = streams.drawing(arguments)
    options |= {"metric": arguments.metric, "center": not arguments.no_center}
    file, queries = streams.open_vectors(arguments.vectors, arguments), None
    if arguments.queries:
        asked = streams.open_vectors(arguments.queries, arguments)
        check_order(asked, file.order, file.path)
        queries = streams.read_vectors(asked, arguments).vectors
    vectors = streams.read_vectors(file, arguments).vectors
    sizes = arguments.bits or sorted(
        {max(8, vectors.shape[1] * 2**power // 4) for power in range(5)}
    )
    top, rescore = arguments.top, arguments.rescore or 4 * arguments.top
    with streams.naming(vectors=arguments.vectors, queries=arguments.queries):
        found = recall.evaluate(key, vectors, queries, sizes, top, rescore, **options)
        rows = list(tqdm.tqdm(found, total=len(sizes), unit=" sizes", disable=None, leave=False))
    with streams.output(arguments.output) as stream, files.replacing(arguments.plot) as image:
        _plot(rows, top, rescore).savefig(image, format=plot_format, dpi=120)
        if arguments.output:
            streams.write_rows(stream, "csv", recall.Recall._fields, rows)
        else:
            stream.write(f"{tabulate(rows, recall.Recall._fields, floatfmt='.3f')}\n".encode())
    print(
        f"Recall@{top}. A float32 vector takes {4 * vectors.shape[1]:,} bytes; rescoring {rescore} "
        f"needs the vectors too, on disk or in memory. Plot: {arguments.plot}",
        file=sys.stderr,
    )


def _plot(rows: list[recall.Recall], top: int, rescore: int) -> Figure:
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    bits, sizes, *curves = zip(*rows, strict=True)
    for curve, label in zip(curves, ("hamming", "asymmetric", f"{rescore} rescored"), strict=True):
        axes.plot(bits, curve, "o-", label=label)
    axes.set_xscale("log", base=2)
    axes.set_xticks(bits, [f"{k} bits\n{size} bytes" for k, size in zip(bits, sizes, strict=True)])
    axes.set(ylabel=f"recall@{top}", ylim=(0, 1.02), xlabel="size of one vector")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure

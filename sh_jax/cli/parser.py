"""The flags of every command. Nothing heavy is imported, so that --help answers at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import sh_jax

_FILE = "a .npy, .npz, CSV, TSV, Parquet, .fvecs or IDX file"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, with `handler` as "module.function" and a sweep's `overrides`."""
    parser = _Parser(prog="sh-jax", description=(sh_jax.__doc__ or "").partition("\n")[0])
    parser.add_argument("--version", action="version", version=f"sh-jax {sh_jax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for handler, define in (
        ("vectors.index", _index),
        ("vectors.search", _search),
        ("vectors.encode", _encode),
        ("evaluate.evaluate", _evaluate),
        ("info.info", _info),
        ("sweep.sweep", _sweep),
        ("sweep.report", _report),
    ):
        name, text = handler.split(".")[1], define.__doc__
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(handler=handler)
        define(command)
    arguments, rest = parser.parse_known_args(argv)
    if rest and (
        arguments.command != "sweep" or not rest[0].startswith(("--config.", "--noconfig."))
    ):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.overrides = rest
    return arguments


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _counts(text: str) -> list[int]:
    return sorted({_count(item) for item in text.split(",")})


def _columns(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "tables and .npz files (a column is a name, or a position such as #1)"
    )
    add = group.add_argument
    add("--id_column", default="", metavar="COLUMN", help="the ids (default: one named id)")
    add("--label_column", default="", metavar="COLUMN", help="the labels, which are not hashed")
    add("--vector_column", default="", metavar="COLUMN", help="the vectors, as lists")
    add("--ignore_columns", default="", metavar="A,B", help="columns to leave out")
    add("--header", choices=("auto", "yes", "no"), default="auto", help="whether a CSV has one")


def _drawing(command: argparse.ArgumentParser) -> None:
    command.add_argument("--matrix", help="the family (default: orthogonal_circulant)")
    command.add_argument("--pipeline", help="short (the default) or extended")
    command.add_argument("--seed", type=int, help="of the random matrix (default: 0)")


def _space(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--metric", choices=("cosine", "l2", "ip"), default="cosine", help="default: cosine"
    )
    command.add_argument("--no_center", action="store_true", help="do not subtract the mean")
    _drawing(command)


def _index(command: argparse.ArgumentParser) -> None:
    """Build a searchable index of a file of vectors."""
    add = command.add_argument
    add("vectors", type=_path, help=_FILE)
    add("-o", "--output", type=_path, required=True, help="where to save the index")
    add("--bits", type=_count, help="the size of a code (default: the dimension)")
    add(
        "--ids",
        type=_path,
        metavar="FILE",
        help="one id a line, or an array (default: row numbers)",
    )
    add("--keep_vectors", action="store_true", help="store the vectors too, for --rescore")
    _space(command)
    _columns(command)


def _search(command: argparse.ArgumentParser) -> None:
    """Find each query's nearest vectors in an index."""
    add = command.add_argument
    add("index", type=_path, help="made by sh-jax index")
    add("queries", type=_path, help=_FILE)
    add("-o", "--output", type=_path, help="default: standard output")
    add("--format", choices=("csv", "jsonl"), help="default: by the output's suffix, else csv")
    add("--top", type=_count, default=10, help="neighbours for each query (default: 10)")
    add(
        "--scoring",
        choices=("asymmetric", "hamming"),
        default="asymmetric",
        help="default: asymmetric",
    )
    add("--rescore", type=_count, metavar="N", help="rank a shortlist of N by true distance")
    _columns(command)


def _encode(command: argparse.ArgumentParser) -> None:
    """Hash a file of vectors to packed codes."""
    add = command.add_argument
    add("vectors", type=_path, help=_FILE)
    add("-o", "--output", type=_path, help="default: standard output")
    add(
        "--format",
        choices=("npy", "csv", "jsonl"),
        help="default: by the output's suffix, else csv",
    )
    add("--bits", type=_count, help="the size of a code (default: the dimension)")
    add("--hasher", type=_path, metavar="FILE", help="use a saved hasher, or an index's")
    add("--save_hasher", type=_path, metavar="FILE", help="save the hasher, to encode more later")
    _drawing(command)
    _columns(command)


def _evaluate(command: argparse.ArgumentParser) -> None:
    """Show each coding's recall against its size, and recommend one."""
    add = command.add_argument
    add("vectors", type=_path, help=_FILE)
    add("--queries", type=_path, metavar="FILE", help="default: up to 1000 rows, held out")
    add("-o", "--output", type=_path, help="a CSV file (default: a table on standard output)")
    add(
        "--plot",
        type=_path,
        default="recall.png",
        help="a PNG, PDF or SVG file (default: recall.png)",
    )
    add("--bits", type=_counts, metavar="A,B", help="default: from 1/4 to 4 times the dimension")
    add("--top", type=_count, default=10, help="the neighbours that count (default: 10)")
    add("--rescore", type=_count, metavar="N", help="the shortlist (default: 4 times --top)")
    add("--recall", type=float, default=0.95, help="what the advice must reach (default: 0.95)")
    _space(command)
    _columns(command)


def _info(command: argparse.ArgumentParser) -> None:
    """Describe a saved hasher or index, a file of vectors, a workdir, or this installation."""
    command.add_argument("path", type=_path, nargs="?")
    _columns(command)


def _sweep(command: argparse.ArgumentParser) -> None:
    """Run the paper's experiments, or go on with them."""
    command.epilog = (
        "Set any field with --config.FIELD=VALUE, as in --config.hash_sizes='(64,256)'."
    )
    add = command.add_argument
    add("--config", required=True, help="mnist, quick, angles, ablation, or a Python file")
    add("--workdir", type=_path, help="default: runs/ and the config's name")
    add("--cpu_devices", type=_count, metavar="N", help="on a CPU (default: one for each core)")
    add = command.add_argument_group("many hosts").add_argument
    add("--distributed", action="store_true", help="join a TPU pod or a Slurm job")
    add("--coordinator", metavar="HOST:PORT", help="elsewhere: where process 0 listens")
    add("--num_processes", type=_count, metavar="N")
    add("--process_id", type=int, metavar="I", help="from 0")


def _report(command: argparse.ArgumentParser) -> None:
    """Build a sweep's report from the results so far."""
    command.add_argument("workdir", type=_path)

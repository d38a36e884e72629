"""What the commands on vectors share: reading their input and writing their results."""

import argparse
import contextlib
import csv
import io
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import tqdm

from sh_jax import checks, files
from sh_jax.data import readers
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.errors import InputError

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def bar(action: str, rows: int | None) -> tqdm.tqdm:
    """A progress bar, if standard error is a terminal."""
    return tqdm.tqdm(
        desc=action, total=rows, unit=" rows", unit_scale=True, disable=None, leave=False
    )


def open_vectors(path: Path, arguments: argparse.Namespace) -> Source:
    """A file, with the columns that the flags choose."""
    ignored = tuple(name.strip() for name in arguments.ignore_columns.split(",") if name.strip())
    chosen = (arguments.id_column, arguments.label_column, arguments.vector_column)
    return readers.open_file(path, Columns(*chosen, ignored, arguments.header))


def read_vectors(file: Source, arguments: argparse.Namespace) -> Chunk:
    """The file's (rows, dim) vectors, mapped from the disk, and its ids and labels."""
    output = getattr(arguments, "output", None)
    # Beside the output, because the usual temporary folder may be in memory.
    scratch = (
        output.resolve().parent if output and (output.is_file() or not output.exists()) else None
    )
    with bar("reading", file.rows) as progress:
        return readers.as_matrix(file, scratch, progress.update)


@contextlib.contextmanager
def naming(**paths: Path | None) -> Iterator[None]:
    """Puts a file's name in place of an argument's at the start of an error."""
    try:
        yield
    except InputError as error:
        name = re.split("[: ]", str(error))[0]
        if not paths.get(name):
            raise
        raise InputError(f"{paths[name]}{str(error).removeprefix(name)}") from None


def drawing(arguments: argparse.Namespace) -> tuple[jax.Array, dict[str, Any]]:
    """The key, and the options that were given for `make_hasher`."""
    options = {name: getattr(arguments, name) for name in ("matrix", "pipeline")}
    seed = checks.as_int("--seed", arguments.seed or 0, 0, 2**32 - 1)
    return jax.random.key(seed), {name: value for name, value in options.items() if value}


def typed_ids(texts: list[str]) -> Sequence[Any]:
    """Integers, if that changes none of them: 007 stays text."""
    whole = all(_INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63 for text in texts)
    return [int(text) for text in texts] if whole else texts


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuses, before any work, an output that cannot be written or would destroy a file."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is another argument too, and would be overwritten.")
        if path.is_dir() or not path.parent.is_dir():
            problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise InputError(f"Cannot write {path}: {problem}.")
        taken.add(path.resolve())


def format_of(arguments: argparse.Namespace, known: Sequence[str]) -> str:
    """The format that --format or the output's suffix asks for."""
    suffix = arguments.output.suffix[1:].lower() if arguments.output else ""
    if not arguments.format and suffix not in (*known, "", "txt"):
        raise InputError(f"Cannot write .{suffix} files; the formats are {', '.join(known)}.")
    return arguments.format or (suffix if suffix in known else "csv")


@contextlib.contextmanager
def output(path: Path | None) -> Iterator[IO[bytes]]:
    """A file or standard output, which gets nothing unless the block ends well."""
    if path:
        with files.replacing(path) as stream:
            yield stream
        return
    with tempfile.SpooledTemporaryFile(1 << 24) as spool:
        yield spool
        spool.seek(0)
        sys.stdout.flush()
        shutil.copyfileobj(spool, sys.stdout.buffer)


def write_rows(
    stream: IO[bytes], form: str, header: Sequence[str], rows: Iterable[Sequence]
) -> None:
    """CSV or JSON Lines. In CSV, text that a spreadsheet would run gets a leading apostrophe."""
    line = io.StringIO()
    writer = csv.writer(line)

    def as_csv(row: Sequence) -> str:
        line.seek(0)
        line.truncate()
        writer.writerow(f"'{v}" if isinstance(v, str) and _FORMULA.match(v) else v for v in row)
        return line.getvalue().removesuffix("\r\n")

    if form == "csv":
        stream.write(f"{as_csv(header)}\n".encode())
    for row in rows:
        text = as_csv(row) if form == "csv" else json.dumps(dict(zip(header, row, strict=True)))
        stream.write(f"{text}\n".encode(errors="backslashreplace"))

"""What the commands on vectors share: reading their input and writing their results."""

import argparse
import contextlib
import csv
import io
import itertools
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import jax
import numpy as np
import tqdm

from sh_jax import checks, files, limits
from sh_jax.data import readers, shards
from sh_jax.data.source import Chunk, Columns, Source
from sh_jax.errors import InputError

Ids = Sequence[int | str]
Paths = Path | Sequence[Path]  # Files, folders or glob patterns.

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ARGUMENT_AND_ROW = re.compile(r"(\w+)(?:: row (\d+))?(.*)", re.S)
_COPY_ESCAPES = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})


def bar(action: str, rows: int | None) -> tqdm.tqdm:
    """A progress bar, if standard error is a terminal."""
    return tqdm.tqdm(
        desc=action, total=rows, unit=" rows", unit_scale=True, disable=None, leave=False
    )


def refuse_flags(arguments: argparse.Namespace, flags: Iterable[str], rival: str) -> None:
    """Refuses flags that would have no effect."""
    for flag in flags:
        value = getattr(arguments, flag)
        if value is not None and value is not False:
            raise InputError(f"--{flag} cannot go with {rival}.")


def drawing(arguments: argparse.Namespace) -> tuple[jax.Array, dict[str, str]]:
    """The key, and the options that were given for `make_hasher`."""
    options = {"matrix": arguments.matrix, "pipeline": arguments.pipeline}
    seed = checks.as_int("--seed", arguments.seed or 0, 0, 2**32 - 1)
    return jax.random.key(seed), {name: value for name, value in options.items() if value}


def open_vectors(paths: Paths, arguments: argparse.Namespace) -> Source:
    """Files as one table, with the columns that the flags choose."""
    ignored = (name.strip() for name in arguments.ignore_columns.split(","))
    columns = Columns(
        id=arguments.id_column,
        label=arguments.label_column,
        vector=arguments.vector_column,
        ignore=tuple(filter(None, ignored)),
        header=arguments.header,
    )
    return readers.open_files(_as_list(paths), columns)


def read_vectors(file: Source, arguments: argparse.Namespace) -> Chunk:
    """The file's (rows, dim) vectors, mapped from the disk, and its ids and labels."""
    written = arguments.index if arguments.command == "add" else getattr(arguments, "output", None)
    # Beside what is written, because the usual temporary folder may be in memory.
    is_on_disk = written and (written.is_file() or not written.exists())
    scratch = written.resolve().parent if written and is_on_disk else None
    with bar("reading", file.rows) as progress:
        return readers.as_matrix(file, scratch, progress.update)


def read_with_ids(file: Source, arguments: argparse.Namespace) -> Chunk:
    """As `read_vectors`, but --ids or --first_id takes the place of the file's own ids."""
    table = read_vectors(file, arguments)
    rows = len(table.vectors)
    if arguments.ids:
        return table._replace(ids=readers.read_labels(arguments.ids, rows, "id"))
    if arguments.first_id is not None:
        first = checks.as_int("--first_id", arguments.first_id, -(2**63), 2**63 - rows)
        return table._replace(ids=[str(id_) for id_ in range(first, first + rows)])
    return table


def blocks(action: str, vectors: np.ndarray, results: int) -> Iterator[tuple[int, np.ndarray]]:
    """(first row, rows) in turn, for work that gives `results` values for each row."""
    step = limits.chunk_rows(max(vectors.shape[1], results))
    with bar(action, len(vectors)) as progress:
        for first in range(0, len(vectors), step):
            block = vectors[first : first + step]
            yield first, block
            progress.update(len(block))


@contextlib.contextmanager
def naming(*, first_row: int = 0, **paths: Paths | None) -> Iterator[None]:
    """Rewrites an error that starts with an argument's name, so that it names the file.

    The argument holds the file's rows from `first_row` on.
    """
    try:
        yield
    except InputError as error:
        parts = _ARGUMENT_AND_ROW.match(str(error))
        named = paths.get(parts[1]) if parts else None
        if not parts or not named:
            raise
        row = f": row {first_row + int(parts[2])}" if parts[2] else ""
        raise InputError(f"{shards.name_of(_as_list(named))}{row}{parts[3]}") from None


def is_integer(text: str) -> bool:
    """Whether an int64 would be written just so: 007 is not."""
    return bool(_INTEGER.fullmatch(text)) and -(2**63) <= int(text) < 2**63


def typed_ids(texts: list[str]) -> Ids:
    """Integers, if that changes none of them."""
    return [int(text) for text in texts] if all(map(is_integer, texts)) else texts


def unescaped(text: str) -> str:
    """A cell of our CSV, without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text


def row_names(table: Chunk) -> Ids:
    """The ids, or else the row numbers."""
    return typed_ids(table.ids) if table.ids else range(len(table.vectors))


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Paths | None]) -> None:
    """Refuses, before any work, an output that cannot be written or would destroy a file."""
    given = [path for paths in inputs if paths for path in _as_list(paths)]
    taken = {file.resolve() for path in given for file in shards.files_at(path)}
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
    stream: IO[bytes], form: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """As "csv", as "jsonl", or as "postgres": the text that its COPY reads by default."""
    if form == "csv":
        lines = _csv_lines(header, rows)
    elif form == "jsonl":
        lines = (json.dumps(dict(zip(header, row, strict=True))) for row in rows)
    else:
        lines = ("\t".join(str(value).translate(_COPY_ESCAPES) for value in row) for row in rows)
    for line in lines:
        stream.write(f"{line}\n".encode(errors="backslashreplace"))


def _csv_lines(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    line = io.StringIO()
    writer = csv.writer(line)
    for row in itertools.chain([header], rows):
        line.seek(0)
        line.truncate()
        writer.writerow(f"'{v}" if isinstance(v, str) and _FORMULA.match(v) else v for v in row)
        yield line.getvalue().removesuffix("\r\n")


def _as_list(paths: Paths) -> list[Path]:
    return [paths] if isinstance(paths, Path) else list(paths)

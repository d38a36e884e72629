"""The lines of a text file, in whichever encoding it was saved."""

import codecs
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

from sh_jax import limits
from sh_jax.data import source
from sh_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: Path) -> str:
    """By its byte order mark, else UTF-8, else what Excel writes in western Europe and America."""
    with source.opened(path) as stream:
        block = stream.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if block[start:64:2].count(0) > 0.7 * len(block[:64:2]) and all(
                block[1 - start : 64 : 2]
            ):
                return encoding
        if b"\0" in block:
            raise InputError(
                f"{path} is binary, and not .npy, .npz, Parquet, IDX or named .fvecs; "
                "or it is damaged."
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(1 << 20)
        except UnicodeDecodeError:
            warnings.warn(f"{path} is not UTF-8; reading it as Windows-1252.", stacklevel=2)
            return "cp1252"
    return "utf-8"


def lines_of(path: Path, encoding: str) -> Iterator[str]:
    """Lines with their endings, as the csv module wants them."""
    with source.opened(path) as stream:
        text, number = io.TextIOWrapper(stream, encoding, newline=""), 1
        try:
            while line := text.readline(limits.LINE_CHARACTERS + 1):
                if len(line) > limits.LINE_CHARACTERS:
                    raise InputError(
                        f"{path}, line {number}: longer than the limit of "
                        f"{limits.LINE_CHARACTERS:,} characters."
                    )
                if line != "\x1a":  # The end mark of DOS.
                    yield line
                number += 1
        except UnicodeError:
            raise InputError(
                f"{path} is cut off, or is not {encoding} text; save it as UTF-8."
            ) from None

"""A table of text, and its forms for a terminal, Markdown and LaTeX."""

import dataclasses
import itertools
import math
import re
import textwrap
from collections.abc import Sequence

from tabulate import tabulate

_GAP = "  "
_NO_BREAK = "\N{NO-BREAK SPACE}"


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of plain text, in which a second line holds the paper's value.

    Attributes:
        name: that of its files.
        key_columns: how many leading columns name a row. They recur when the table is split.
    """

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str
    key_columns: int

    def split(self, parts: int) -> list["Table"]:
        """Narrower tables, as even as possible, that share the other columns out among them."""
        keys = list(range(self.key_columns))
        others = len(self.header) - self.key_columns
        ends = [self.key_columns + math.ceil(others * part / parts) for part in range(parts + 1)]
        return [self._only([*keys, *range(*span)]) for span in itertools.pairwise(ends)]

    def split_at(self, columns: int) -> list["Table"]:
        """`split`, so that each part has at most this many columns besides the keys."""
        return self.split(math.ceil((len(self.header) - self.key_columns) / columns))

    def text(self, width: int) -> str:
        """For a terminal of this width: split into as many parts as it takes to fit."""
        for parts in range(1, len(self.header) - self.key_columns + 1):
            blocks = [part._lines() for part in self.split(parts)]
            if all(len(line) <= width for block in blocks for line in block):
                break
        body = "\n\n".join("\n".join(block) for block in blocks)
        return f"{wrapped(self.title, width)}\n{body}\n{wrapped(self.note, width)}\n"

    def markdown(self) -> str:
        """As a Markdown section."""
        text = f"{self._format('github')}\n\n{self.note}\n".replace("*", r"\*")
        title = re.sub(r"[\\`*<\[$]", r"\\\g<0>", self.title)  # It may hold a user's text.
        return f"**{title}**\n\n{text}"

    def latex(self) -> str:
        """As a LaTeX tabular, which needs booktabs."""
        body = self._format("latex_booktabs").replace("±", r"$\pm$")
        return f"% {self.title}\n% {self.note}\n{body}\n"

    def _only(self, columns: Sequence[int]) -> "Table":
        header, *rows = ([row[column] for column in columns] for row in (self.header, *self.rows))
        return dataclasses.replace(self, header=header, rows=rows)

    def _format(self, style: str) -> str:
        rows = [[cell.replace("\n", " ") for cell in row] for row in self.rows]
        return tabulate(rows, self.header, style, disable_numparse=True)

    def _lines(self) -> list[str]:
        """Columns as narrow as their cells, under wrapped headings. tabulate pads more."""
        rows = [[cell.split("\n") for cell in row] for row in self.rows]
        widths = []
        for column, heading in enumerate(self.header):
            pieces = [*heading.split(), *(line for row in rows for line in row[column])]
            widths.append(max(map(len, pieces)))
        header = [textwrap.wrap(*pair) for pair in zip(self.header, widths, strict=True)]
        rule = [["-" * width] for width in widths]
        return [
            _GAP.join(map(str.ljust, pieces, widths)).rstrip()
            for row in (header, rule, *rows)
            for pieces in itertools.zip_longest(*row, fillvalue="")
        ]


def wrapped(text: str, width: int, indent: str = "") -> str:
    """`text` in lines of this width, never broken within a word or around a ± or =."""
    for sign in "±=":
        text = text.replace(f" {sign} ", f"{_NO_BREAK}{sign}{_NO_BREAK}")
    lines = textwrap.fill(
        text,
        width,
        initial_indent=indent,
        subsequent_indent=2 * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace(_NO_BREAK, " ")

"""Arrow's record batches, as Parquet, Arrow and Feather files give them, seen as a table."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute

from sh_jax.data import ids
from sh_jax.data.formats import binary
from sh_jax.data.source import Chunk, Columns
from sh_jax.data.table import SAMPLE_ROWS, Field, Kind, Roles, Table
from sh_jax.data.text import cells
from sh_jax.errors import InputError, shortened

# (names of columns, most rows in a batch) -> the file's batches
Batches = Callable[[list[str], int], Iterator[pa.RecordBatch]]

_BATCH_ROWS = 1024
_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


@contextlib.contextmanager
def refusing_damage(path: Path, format_name: str) -> Iterator[None]:
    """Turns what pyarrow raises into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{path} is cut off or damaged, or is not {format_name} ({shortened(error, 120)})."
        ) from None


def as_table(path: Path, schema: pa.Schema, rows: int, batches: Batches, columns: Columns) -> Table:
    """The file's columns, then any index that pandas kept in the metadata only."""
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{path} has two columns with the same name.")
    index_names, ranges = _pandas_indexes(path, schema, rows)

    sampled = [field.name for field in schema if _kind_of(field.type) is not Kind.OTHER]
    sample = next((batch for batch in batches(sampled, SAMPLE_ROWS) if batch.num_rows), None)
    fields = []
    for name, arrow_type in zip(schema.names, schema.types, strict=True):
        is_sampled = sample is not None and name in sample.schema.names
        values = _plain(sample[name]) if sample is not None and is_sampled else None
        fields.append(_field(name, _kind_of(arrow_type), values, name in index_names))
    for name, numbers in ranges.items():
        fields.append(Field(name, Kind.NUMBER, numbers[:SAMPLE_ROWS], is_index=True))
    names = [*schema.names, *ranges]

    def read(roles: Roles) -> Iterator[Chunk]:
        wanted = {*roles.coordinates, roles.id, roles.label}
        stored = [name for column, name in enumerate(schema.names) if column in wanted]
        converter = _Converter(path, names, fields, ranges, columns)
        for batch in batches(stored, _BATCH_ROWS):
            if batch.num_rows:
                yield converter.chunk(batch, roles)

    return Table(path, fields, read, rows)


def _pandas_indexes(path: Path, schema: pa.Schema, rows: int) -> tuple[list[str], dict[str, range]]:
    """The columns that were a DataFrame's index, and the index if it is only described."""
    names: list[str] = []
    ranges: dict[str, range] = {}
    # Metadata that pandas could not use either is passed over.
    with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError, OverflowError):
        for index in (schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, str):
                names.append(index)
                continue
            numbers = range(index["start"], index["stop"], index["step"])
            is_default = index["name"] is None and numbers == range(len(numbers))
            name = "__index_level_0__" if index["name"] is None else str(index["name"])
            if is_default or name in schema.names:
                continue
            if len(numbers) == rows:
                ranges[name] = numbers
            else:
                warnings.warn(
                    f"{path}: leaving out the index {shortened(name)}, which pandas described "
                    f"for {len(numbers):,} rows and not for these {rows:,}.",
                    stacklevel=2,
                )
    return names, ranges


def _is_number(arrow_type: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(arrow_type) for test in tests)


def _is_string(arrow_type: pa.DataType) -> bool:
    return arrow_type in (pa.string(), pa.large_string(), pa.string_view())


def _kind_of(arrow_type: pa.DataType) -> Kind:
    if isinstance(arrow_type, pa.BaseExtensionType):
        return _kind_of(arrow_type.storage_type)
    if isinstance(arrow_type, pa.DictionaryType):
        return _kind_of(arrow_type.value_type)
    if isinstance(arrow_type, _LISTS):
        holds_numbers = _kind_of(arrow_type.value_type) in (Kind.NUMBER, Kind.LIST)
        return Kind.LIST if holds_numbers else Kind.OTHER
    if _is_number(arrow_type):
        return Kind.NUMBER
    return Kind.OTHER if pa.types.is_nested(arrow_type) else Kind.TEXT


def _plain(values: pa.Array) -> pa.Array:
    """Without the wrapping of a dictionary or of a tensor type."""
    if isinstance(values, pa.DictionaryArray):
        return values.dictionary_decode()
    if isinstance(values, pa.ExtensionArray) and _kind_of(values.type) is Kind.LIST:
        return values.storage
    return values


def _field(name: str, kind: Kind, values: pa.Array | None, is_index: bool) -> Field:
    """A column, as its type and its first values show it."""
    sample: Sequence[float] = ()
    if values is not None and _is_number(values.type):
        sample = [float(value) for value in values.to_pylist() if value is not None]
    elif values is not None and _is_string(values.type):
        texts = [text or "" for text in values.to_pylist()]
        if cells.kind_of(texts) is Kind.LIST:
            kind = Kind.LIST
            sample = cells.sample_of(texts, kind)
    elif values is not None and isinstance(values.type, _LISTS):
        first = values[:1]
        while isinstance(first.type, _LISTS):
            first = first.flatten()
        sample = first.to_pylist()
    return Field(name, kind, sample, is_index)


class _Converter:
    """Turns batches into chunks, naming the row and column of what is wrong."""

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        fields: Sequence[Field],
        ranges: dict[str, range],
        columns: Columns,
    ) -> None:
        self.path = path
        self.names = names
        self.fields = fields
        self.ranges = ranges
        self.columns = columns
        self.first_row = 0
        self.lengths: dict[int, int] = {}  # Of row 0's lists, at each depth.

    def chunk(self, batch: pa.RecordBatch, roles: Roles) -> Chunk:
        parts = [self._numbers(batch, column) for column in roles.coordinates]
        chunk = Chunk(
            np.hstack(parts) if parts else np.zeros((batch.num_rows, 0)),
            self._texts(batch, roles.id, may_be_missing=roles.id_is_guess),
            self._texts(batch, roles.label, may_be_missing=False),
        )
        self.first_row += batch.num_rows
        return chunk

    def _values(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self.ranges:
            return pa.array(self.ranges[name][self.first_row : self.first_row + batch.num_rows])
        return _plain(batch[name])

    def _texts(
        self, batch: pa.RecordBatch, column: int | None, may_be_missing: bool
    ) -> list[str] | None:
        if column is None:
            return None
        name = self.names[column]
        values = self._values(batch, name)
        if not may_be_missing:
            self._refuse_nulls(name, values)
        if pa.types.is_floating(values.type) and not values.null_count:
            return ids.as_texts(self.path, values.to_numpy())
        return ["" if item is None else ids.as_text(self.path, item) for item in values.to_pylist()]

    def _numbers(self, batch: pa.RecordBatch, column: int) -> np.ndarray:
        """One column, as (rows, 1) or (rows, length of its lists)."""
        name = self.names[column]
        values = self._values(batch, name)
        self._refuse_nulls(name, values)
        if _is_string(values.type) and self.fields[column].kind is Kind.LIST:
            return self._parsed(name, values)
        values = self._unnested(name, values)
        if pa.types.is_struct(values.type):
            raise InputError(
                f"{self.path}: column {name!r} holds a struct of {values.type.num_fields:,} "
                "fields, not numbers. Save vectors as lists, or as a column for each coordinate "
                f"(pyarrow's Table.flatten); name any other in {self.columns.prefix}ignore_columns."
            )
        if not _is_number(values.type):
            raise InputError(
                f"{self.path}: column {name!r} holds {shortened(values.type)}, not numbers; "
                f"name it in {self.columns.role_options}."
            )
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.float64())
        return values.to_numpy(zero_copy_only=False).reshape(batch.num_rows, -1)

    def _unnested(self, name: str, values: pa.Array) -> pa.Array:
        """The items of lists of one length, which may be wrapped as in the shape (1, dim)."""
        per_row = 1
        depth = 0
        while isinstance(values.type, _LISTS):
            lengths = pyarrow.compute.list_value_length(values).to_numpy()
            length = self.lengths.setdefault(depth, int(lengths[0]))
            binary.checked_dim(self.path, (1, length))
            odd = np.flatnonzero(lengths != length)
            if odd.size:
                problem = f"has {lengths[odd[0]]} values in column {name!r}, but row 0 has {length}"
                raise self._error(odd[0] // per_row, problem)
            if per_row > 1 and length > 1:
                problem = f"has {per_row} lists of {length} values in column {name!r}, not one"
                raise self._error(0, problem)
            values = values.flatten()
            per_row *= length
            depth += 1
            self._refuse_nulls(name, values, per_row)
        return values

    def _parsed(self, name: str, values: pa.Array) -> np.ndarray:
        """Vectors that were saved as text, such as JSON."""
        vectors = []
        for row, text in enumerate(values.to_pylist()):
            try:
                vectors.append(cells.parse_list(text, self.lengths.get(0)))
            except cells.BadCell as error:
                raise self._error(row, f"in column {name!r}: {error}") from None
            self.lengths[0] = len(vectors[-1])
        return np.stack(vectors)

    def _refuse_nulls(self, name: str, values: pa.Array, per_row: int = 1) -> None:
        if values.null_count:
            row = values.is_null().index(True).as_py() // per_row
            raise self._error(row, f"lacks a value in column {name!r}")

    def _error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}: row {self.first_row + row} (counting from 0) {problem}.")

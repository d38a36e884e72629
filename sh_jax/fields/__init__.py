"""The fields of an index's rows, as Arrow columns, and filters on them. See docs/fields.md.

This package imports pyarrow, so the index imports it only once it meets a field or a filter.
"""

from sh_jax.fields.columns import as_fields
from sh_jax.fields.filters import Filter, parse_filter
from sh_jax.fields.masks import matches
from sh_jax.fields.table import Fields, concatenate, from_bytes, to_bytes
from sh_jax.fields.types import Types, joined_types

__all__ = [
    "Fields",
    "Filter",
    "Types",
    "as_fields",
    "concatenate",
    "from_bytes",
    "joined_types",
    "matches",
    "parse_filter",
    "to_bytes",
]

"""An index's rows as JSON fields and named arrays, and back again with every part checked."""

import itertools
import json
import math

import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError
from sh_jax.kernels.index.rows import BFLOAT16, TILE_ROWS, CodedRows, TiledRows, tile_count
from sh_jax.search.codec import Codec
from sh_jax.search.drift import Moments
from sh_jax.search.ids import Ids, check_distinct, ids_from
from sh_jax.search.index import Index, snapshot_of
from sh_jax.search.kept import KeptVectors
from sh_jax.search.segment import Order, Segment, code_vectors, join_segments
from sh_jax.search.snapshot import Snapshot
from sh_jax.storage.codecs import Arrays, checked_array, describe_codec, restore_codec
from sh_jax.storage.container import Stream
from sh_jax.storage.hashers import Fields


def describe_index(index: Index) -> tuple[Fields, Fields]:
    """The fields and the arrays. All rows become one segment."""
    snapshot = snapshot_of(index)
    fields, arrays = describe_codec(snapshot.codec)
    fields |= {"kind": "index", "next_id": snapshot.next_id, "metadata": _as_json(index.metadata)}
    segment = _as_one_segment(snapshot)
    coded = segment.coded
    arrays |= {"tiles": coded.tiles, "trailing": coded.trailing, "offsets": coded.offsets}
    if coded.corrections is None:
        arrays["scales"] = coded.scales
    else:
        arrays["scales"] = coded.scales.view(np.uint16)
        arrays["corrections"] = coded.corrections.view(np.uint16)
    if segment.order.rows is not None:
        arrays |= {"cell_starts": coded.cell_starts, "rows": segment.order.rows}
    _describe_ids(segment.ids.values, fields, arrays)
    if snapshot.moments is not None:
        moments = snapshot.moments
        fields["seen"] = {"rows": moments.rows, "squared_norms": moments.squared_norms}
        arrays["seen_total"] = moments.total
    if snapshot.kept_dtype is not None:
        shape = (snapshot.size, snapshot.codec.dim)
        arrays["vectors"] = Stream(snapshot.kept_dtype, shape, snapshot.live_vectors())
    return fields, arrays


def restore_index(fields: Fields, arrays: Arrays) -> Index:
    """What `describe_index` was given, from a file of any version."""
    codec = restore_codec(fields, arrays)
    if "codes" in arrays:
        coded = _tile_version_1(codec, arrays)
        moments = _moments_of_version_1(codec, coded)
        column_order = list(fields.get("column_order") or ())
        metadata = {"column_order": column_order} if column_order else {}
    else:
        coded = _restore_coded(codec, arrays)
        moments = _restore_moments(codec, fields, arrays)
        metadata = fields["metadata"]
    if not isinstance(metadata, dict):
        raise InputError(f"the metadata is {metadata!r}.")
    count = len(coded)
    vectors = arrays.get("vectors")
    if vectors is not None:
        checks.check_layout("vectors", vectors, (count, codec.dim), vectors.dtype)
    segment = Segment(
        coded,
        _restore_order(codec, arrays, count),
        Ids(_restore_ids(fields, arrays, count)),
        None if vectors is None else KeptVectors(vectors),
    )
    empty = Snapshot(
        codec,
        kept_dtype=None if vectors is None else vectors.dtype,
        id_dtype=segment.ids.values.dtype,
        next_id=checks.as_int("next_id", fields["next_id"], 0, 2**63),
        moments=moments,
    )
    index = Index(empty.with_segment(segment))
    index.metadata = metadata
    return index


def _as_json(metadata: dict[str, object]) -> dict[str, object]:
    try:
        size = len(json.dumps(dict(metadata)))
    except (TypeError, ValueError) as error:
        raise InputError(f"index.metadata must be a dict that JSON can hold: {error}.") from None
    checks.as_int("The size of index.metadata in bytes", size, high=limits.HEADER_BYTES // 2)
    return dict(metadata)


def _as_one_segment(snapshot: Snapshot) -> Segment:
    """The live rows, without their kept vectors."""
    segments = snapshot.segments
    if not segments:
        batch = code_vectors(snapshot.codec, np.zeros((0, snapshot.codec.dim), np.float32))
        return Segment(batch.coded, batch.order, Ids(np.zeros(0, snapshot.id_dtype)), None)
    if len(segments) == 1 and not segments[0].removed:
        return segments[0]
    return join_segments(snapshot.codec, segments, with_vectors=False)


def _restore_coded(codec: Codec, arrays: Arrays) -> TiledRows:
    code_format = codec.coding.code_format
    count = len(arrays["offsets"])
    tiles_shape = (tile_count(count), code_format.leading_bytes, TILE_ROWS)
    trailing_shape = (count, code_format.code_bytes - code_format.leading_bytes)
    corrections = None
    if codec.corrects:
        scales = _bfloat16_column(arrays, "scales", count)
        corrections = _bfloat16_column(arrays, "corrections", count)
    else:
        scales = checked_array(arrays, "scales", (count,), np.float32)
    cell_starts = np.array([0, count], np.int64)
    if codec.cells is not None:
        cell_starts = checked_array(arrays, "cell_starts", (codec.cell_count + 1,), np.int64).copy()
        falls = (cell_starts[1:] < cell_starts[:-1]).any()
        if cell_starts[0] != 0 or cell_starts[-1] != count or falls:
            raise InputError("the cells do not cover the rows.")
    return TiledRows(
        tiles=checked_array(arrays, "tiles", tiles_shape, np.uint8),
        trailing=checked_array(arrays, "trailing", trailing_shape, np.uint8),
        offsets=checked_array(arrays, "offsets", (count,), np.float32),
        scales=scales,
        corrections=corrections,
        cell_starts=cell_starts,
    )


def _bfloat16_column(arrays: Arrays, name: str, count: int) -> np.ndarray:
    column = checked_array(arrays, name, (count,), np.uint16).view(BFLOAT16)
    checks.check_finite(name, column.astype(np.float32)[:, None])
    return column


def _tile_version_1(codec: Codec, arrays: Arrays) -> TiledRows:
    """Version 1 holds sign codes one after the other, so they are laid out anew in memory."""
    if codec.refines:
        raise InputError("only plain sign codes are stored row by row.")
    code_format = codec.coding.code_format
    count = len(arrays["codes"])
    codes = checked_array(arrays, "codes", (count, code_format.code_bytes), np.uint8)
    offsets, scales = checked_array(arrays, "factors", (count, 2), np.float32).T
    coded = TiledRows.allocate(code_format, np.array([0, count], np.int64), corrected=False)
    coded.put(np.arange(count), CodedRows(codes, offsets, scales, None))
    return coded


def _moments_of_version_1(codec: Codec, coded: TiledRows) -> Moments | None:
    """Version 1 kept no sums, so its rows are taken to lie around the centre."""
    if not codec.preprocessor.centre.any():
        return None
    return Moments(len(coded), np.zeros(codec.dim), float(coded.offsets.sum(dtype=np.float64)))


def _restore_moments(codec: Codec, fields: Fields, arrays: Arrays) -> Moments | None:
    seen = fields.get("seen")
    if seen is None:
        return None
    return Moments(
        rows=checks.as_int("the rows seen", seen["rows"], 0, 2**63),
        total=checked_array(arrays, "seen_total", (codec.dim,), np.float64).copy(),
        squared_norms=checks.as_real(
            "their norms", seen["squared_norms"], 0, math.inf, closed=True
        ),
    )


def _restore_order(codec: Codec, arrays: Arrays, count: int) -> Order:
    if codec.cells is None:
        return Order(None)
    rows = checked_array(arrays, "rows", (count,), np.int32)
    if not np.array_equal(np.sort(rows), np.arange(count)):
        raise InputError("the order of the rows is not a permutation.")
    return Order(rows)


def _describe_ids(ids: np.ndarray, fields: Fields, arrays: Fields) -> None:
    if ids.dtype == object:
        texts = [text.encode(errors="surrogatepass") for text in ids]
        arrays["id_ends"] = np.cumsum([len(text) for text in texts], dtype=np.int64)
        arrays["id_text"] = np.frombuffer(b"".join(texts), np.uint8)
    elif len(ids) and ids[0] <= ids[-1] and (np.diff(ids) == 1).all():
        fields["first_id"] = int(ids[0])
    else:
        arrays["ids"] = ids


def _restore_ids(fields: Fields, arrays: Arrays, count: int) -> np.ndarray:
    if "first_id" in fields:
        return ids_from(checks.as_int("first_id", fields["first_id"], -(2**63), 2**63 - 1), count)
    if "ids" in arrays:
        ids = checked_array(arrays, "ids", (count,), np.int64)
    else:
        ids = _restore_text_ids(arrays, count)
    check_distinct(ids)
    return ids


def _restore_text_ids(arrays: Arrays, count: int) -> np.ndarray:
    bounds = np.append(0, checked_array(arrays, "id_ends", (count,), np.int64))
    if (bounds[1:] < bounds[:-1]).any():
        raise InputError("an id ends before it starts.")
    text = checked_array(arrays, "id_text", (int(bounds[-1]),), np.uint8).tobytes()
    spans = itertools.pairwise(bounds.tolist())
    texts = (text[start:end].decode(errors="surrogatepass") for start, end in spans)
    return np.fromiter(texts, object, count)

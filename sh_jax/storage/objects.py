"""Hashers and indexes as JSON fields and named arrays, and back again with every part checked."""

import itertools
import math

import numpy as np

from sh_jax import checks
from sh_jax.errors import InputError
from sh_jax.hashing import Hasher
from sh_jax.search.columns import KeptVectors
from sh_jax.search.ids import Ids, check_distinct
from sh_jax.search.index import Index
from sh_jax.search.space import METRICS, Space
from sh_jax.search.store import Store
from sh_jax.storage.container import Stream
from sh_jax.storage.hashers import Fields, describe_hasher, restore_hasher


def describe(item: Hasher | Index) -> tuple[Fields, Fields]:
    """The fields and the arrays."""
    if isinstance(item, Hasher):
        return describe_hasher(item)
    fields, arrays = describe_hasher(item._hasher)
    space, store = item._space, item._store
    rows = store.live_rows()
    fields |= {"kind": "index", "metric": space.metric, "unit": space.unit}
    fields |= {"next_id": store.ids.following, "column_order": item._column_order}
    arrays |= {"centre": space.centre, "codes": store.codes[rows], "factors": store.factors[rows]}
    if (ids := store.ids.values[rows]).dtype == object:
        texts = [text.encode(errors="surrogatepass") for text in ids]
        arrays["id_ends"] = np.cumsum([len(text) for text in texts], dtype=np.int64)
        arrays["id_text"] = np.frombuffer(b"".join(texts), np.uint8)
    else:
        arrays["ids"] = ids
    if store.kept is not None:
        arrays["vectors"] = Stream(store.kept.dtype, (len(rows), item.dim), store.kept.chunks(rows))
    return fields, arrays


def restore(fields: Fields, arrays: dict[str, np.ndarray]) -> Hasher | Index:
    """What `describe` was given."""
    hasher = restore_hasher(fields, arrays)
    if fields["kind"] == "hasher":
        return hasher
    if fields["kind"] != "index" or fields["metric"] not in METRICS:
        raise InputError(f"a {fields['kind']!r} with the metric {fields['metric']!r}.")
    centre, codes, factors = (arrays[name] for name in ("centre", "codes", "factors"))
    count = len(codes)
    checks.check_layout("centre", centre, (hasher.dim,), "float64")
    checks.check_layout("codes", codes, (count, -(-hasher.bits // 8)), "uint8")
    checks.check_layout("factors", factors, (count, 2), "float32")
    checks.check_finite("centre", centre[None])
    checks.check_finite("factors", factors)
    following = checks.as_int("next_id", fields["next_id"], 0, 2**63)
    store = Store(codes, factors, Ids(_restore_ids(arrays, count), following))
    if (vectors := arrays.get("vectors")) is not None:
        checks.check_layout("vectors", vectors, (count, hasher.dim), vectors.dtype)
        store.kept = KeptVectors(vectors, borrow=True)
    unit = checks.as_real("unit", fields["unit"], 0, math.inf)
    index = Index(hasher, Space(fields["metric"], centre, unit), store)
    index._column_order = list(fields.get("column_order") or ()) or None
    return index


def _restore_ids(arrays: dict[str, np.ndarray], count: int) -> np.ndarray:
    ids = arrays["ids" if "ids" in arrays else "id_ends"]
    checks.check_layout("ids", ids, (count,), "int64")
    if "ids" not in arrays:
        text, spans = arrays["id_text"].tobytes(), itertools.pairwise([0, *ids.tolist()])
        ids = np.fromiter(
            (text[a:b].decode(errors="surrogatepass") for a, b in spans), object, count
        )
    check_distinct(ids)
    return ids

"""The structs of native/index.h, field for field, and the call of a kernel that takes one.

A struct holds bare addresses: whoever fills one keeps the arrays alive while it is in use.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from sh_jax.kernels import flat, loader, threads

_ADDRESS = ctypes.c_void_p
_INTEGER = ctypes.c_int64


def _struct(name: str, /, **fields: type) -> type[ctypes.Structure]:
    return type(name, (ctypes.Structure,), {"_fields_": list(fields.items())})


Segment = _struct(
    "Segment",
    tiles=_ADDRESS,
    trailing=_ADDRESS,
    offsets=_ADDRESS,
    scales=_ADDRESS,
    corrections=_ADDRESS,
    allowed=_ADDRESS,
    cell_starts=_ADDRESS,
    count=_INTEGER,
)
Segments = _struct(
    "Segments",
    items=ctypes.POINTER(Segment),
    count=_INTEGER,
    cells=_INTEGER,
    leading_bytes=_INTEGER,
    trailing_bytes=_INTEGER,
)
Planes = _struct("Planes", coordinates=_ADDRESS, weights=_ADDRESS, count=_INTEGER)
Queries = _struct(
    "Queries",
    coordinates=_ADDRESS,
    codes=_ADDRESS,
    offset_weights=_ADDRESS,
    cells=_ADDRESS,
    biases=_ADDRESS,
    count=_INTEGER,
    dim=_INTEGER,
    probes=_INTEGER,
)
IndexScan = _struct(
    "IndexScan",
    segments=Segments,
    planes=Planes,
    queries=Queries,
    top=_INTEGER,
    scores=_ADDRESS,
    slots=_ADDRESS,
)
Refinement = _struct(
    "Refinement",
    segments=Segments,
    planes=Planes,
    first_low_bit=_INTEGER,
    free_bits=_INTEGER,
    queries=Queries,
    shortlists=_ADDRESS,
    shortlist=_INTEGER,
    top=_INTEGER,
    scores=_ADDRESS,
    slots=_ADDRESS,
    tail_means=_ADDRESS,
    tail_deviations=_ADDRESS,
)
Vectors = _struct("Vectors", data=_ADDRESS, row_bytes=_INTEGER, number=_INTEGER)
Space = _struct(
    "Space", centre=_ADDRESS, centre_remainder=_ADDRESS, dim=_INTEGER, normalises=_INTEGER
)
Entry = _struct(
    "Entry", space=Space, vectors=Vectors, count=_INTEGER, points=_ADDRESS, squared_norms=_ADDRESS
)
Rescoring = _struct(
    "Rescoring",
    space=Space,
    vectors=Vectors,
    queries=_ADDRESS,
    rows=_ADDRESS,
    count=_INTEGER,
    shortlist=_INTEGER,
    inner_product=_INTEGER,
    scores=_ADDRESS,
)
Product = _struct(
    "Product",
    x=_ADDRESS,
    panels=_ADDRESS,
    biases=_ADDRESS,
    count=_INTEGER,
    dim=_INTEGER,
    columns=_INTEGER,
    result=_ADDRESS,
    narrow_panels=_ADDRESS,
)
Selection = _struct(
    "Selection",
    scores=_ADDRESS,
    labels=_ADDRESS,
    count=_INTEGER,
    columns=_INTEGER,
    top=_INTEGER,
    best_scores=_ADDRESS,
    best_labels=_ADDRESS,
)
Encoding = _struct(
    "Encoding",
    x=_ADDRESS,
    anchors=_ADDRESS,
    depths=_ADDRESS,
    steps=_ADDRESS,
    path=_ADDRESS,
    coordinates=_ADDRESS,
    places=_ADDRESS,
    leading=Planes,
    count=_INTEGER,
    dim=_INTEGER,
    bits=_INTEGER,
    code_bytes=_INTEGER,
    codes=_ADDRESS,
    alignments=_ADDRESS,
    anchor_dots=_ADDRESS,
    leading_anchor_dots=_ADDRESS,
)
Nearest = _struct(
    "Nearest",
    queries=_ADDRESS,
    codes=_ADDRESS,
    query_count=_INTEGER,
    code_count=_INTEGER,
    width=_INTEGER,
    top=_INTEGER,
    distances=_ADDRESS,
    rows=_ADDRESS,
)
Originals = _struct("Originals", rows=_ADDRESS, kept=Vectors, source_rows=_ADDRESS)
LoneIndex = _struct(
    "LoneIndex",
    space=Space,
    inner_product=_INTEGER,
    rotation=_ADDRESS,
    basis=Product,
    coordinates=_INTEGER,
    centres=Product,
    handicaps=_ADDRESS,
    leading=Planes,
    whole=Planes,
    first_low_bit=_INTEGER,
    free_bits=_INTEGER,
    refines=_INTEGER,
    originals=ctypes.POINTER(Originals),
)
Pass = _struct("Pass", depth=_INTEGER, reach=ctypes.c_float)
Effort = _struct(
    "Effort",
    probes=_INTEGER,
    passes=ctypes.POINTER(Pass),
    pass_count=_INTEGER,
    length=_INTEGER,
    top=_INTEGER,
    rescores=_INTEGER,
)
Target = _struct(
    "Target",
    point=_ADDRESS,
    coordinates=_ADDRESS,
    offset_weight=_ADDRESS,
    squared_norm=ctypes.c_float,
)
LoneQuery = _struct(
    "LoneQuery",
    index=ctypes.POINTER(LoneIndex),
    segments=Segments,
    effort=ctypes.POINTER(Effort),
    target=ctypes.POINTER(Target),
    vector=Vectors,
    scores=_ADDRESS,
    rows=_ADDRESS,
    answered=_INTEGER,
)


def address(array: np.ndarray | None, dtype: type) -> int | None:
    """Where an operand starts. It must be C-ordered and of the type that the kernel expects."""
    if array is None:
        return None
    if array.dtype != dtype:
        raise TypeError(f"A kernel wants {np.dtype(dtype)}, got {array.dtype}.")
    if not array.flags.c_contiguous:
        raise TypeError(f"A kernel wants C order, got the strides {array.strides}.")
    return flat.address(array)


def run(kernel: str, problem: ctypes.Structure) -> None:
    """Runs a kernel, without the GIL."""
    if not _function(kernel)(ctypes.byref(problem), threads.count()):
        raise MemoryError("sh_jax: out of working memory.")


@functools.cache
def _function(kernel: str) -> Callable[[object, int], bool]:
    function = loader.library()[f"sh_jax_{kernel}"]
    function.argtypes = [_ADDRESS, _INTEGER]
    function.restype = ctypes.c_bool
    return function

"""Labelled data sets, split and standardised for the experiments."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from sh_jax import checks
from sh_jax.data import readers
from sh_jax.data.datasets import mnist, tfds
from sh_jax.data.formats import npz
from sh_jax.data.source import Columns, check_order
from sh_jax.errors import InputError, unknown

_TEST_SHARE = 1 / 5


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Standardised vectors, the training rows first."""

    name: str
    vectors: np.ndarray  # (rows, dim) float32
    labels: np.ndarray  # (rows,) int32, numbering `classes`
    train_rows: int
    classes: tuple[str, ...]
    fingerprint: str  # Of the values as they were read, so the same on any machine.


def load_dataset(data: ConfigDict) -> Dataset:
    """The data set that a config's `data` section names."""
    name = data.source
    has_own_split = name in ("mnist", "mnist-5k") or name.startswith("tfds:")
    if data.test and has_own_split:
        raise InputError(f"data.test cannot go with {name}, which has its own split.")
    if name == "mnist":
        parts = mnist.load_mnist(data.dir)
    elif name == "mnist-5k":
        parts = list(mnist.load_5k())
    elif name.startswith("tfds:"):
        parts = tfds.load_tfds(name.removeprefix("tfds:"), data.dir)
    else:
        parts = _own_files(data)
        name = Path(name).name
    if len(parts) == 2:
        test = hold_out(_number(parts[1])[1], _TEST_SHARE)
        parts = [part[rows] for rows in (~test, test) for part in parts]
    return _prepare(name, *parts)


def hold_out(labels: np.ndarray, share: float) -> np.ndarray:
    """A mask of evenly spaced rows that takes this share of every class."""
    held = np.zeros(len(labels), bool)
    order = np.argsort(labels, kind="stable")
    held[order] = np.diff(np.floor(np.arange(len(labels) + 1) * share + 1e-9)) > 0
    return held


def _own_files(data: ConfigDict) -> list[np.ndarray]:
    def locate(name: str) -> Path:
        return Path(data.dir).expanduser() / Path(name).expanduser()

    path = locate(data.source)
    if not path.exists() and re.fullmatch(r"[^./*?[]*", data.source):
        raise unknown("data.source", data.source, ["mnist", "mnist-5k", "tfds:NAME", "a file"])
    columns = Columns(
        id=data.id_column,
        label=data.label_column,
        vector=data.vector_column,
        ignore=data.ignore_columns,
        header=data.header,
        prefix="data.",
    )
    is_archive = path.suffix == ".npz" and path.is_file()
    if is_archive and not (columns.label or data.labels or data.test):
        arrays = {name.lower(): name for name in npz.read_headers(path)}
        if set(npz.KERAS_NAMES) <= set(arrays):
            return [npz.read_array(path, arrays[name]) for name in npz.KERAS_NAMES]
    parts = []
    order = None
    for vectors_file, labels_file in ((data.source, data.labels), (data.test, data.test_labels)):
        if not vectors_file:
            continue
        file = readers.open_file(locate(vectors_file), columns)
        check_order(file, order, data.source)
        order = file.order
        vectors, _, labels = file.read()
        if labels_file:
            labels = readers.read_labels(locate(labels_file), len(vectors))
        if labels is None:
            raise InputError(
                f"{vectors_file} needs labels: set data.label_column, or name a file of them in "
                "data.labels (and data.test_labels)."
            )
        parts += [vectors, np.array(labels)]
    return parts


def _number(labels: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """The classes, and each row's place among them. Numbers sort as numbers."""
    texts, places = np.unique(np.char.strip(labels.astype(str)), return_inverse=True)
    try:
        values, merged = np.unique(texts.astype(np.longdouble), return_inverse=True)
    except ValueError:
        return tuple(texts.tolist()), places.astype(np.int32)
    names = (np.format_float_positional(value, trim="-") for value in values)
    return tuple(names), merged[places].astype(np.int32)


def _prepare(
    name: str, train: np.ndarray, train_y: np.ndarray, test: np.ndarray, test_y: np.ndarray
) -> Dataset:
    if not len(train) or not len(test) or train.ndim < 2 or train.shape[1:] != test.shape[1:]:
        raise InputError(
            f"{name} needs training and test rows of one shape, got {train.shape} and {test.shape}."
        )
    if (train_y.size, test_y.size) != (len(train), len(test)):
        raise InputError(
            f"{name} needs one label a row, but has {train_y.size:,} for {len(train):,} training "
            f"rows and {test_y.size:,} for {len(test):,} test rows."
        )
    classes, labels = _number(np.concatenate([y.ravel().astype(str) for y in (train_y, test_y)]))
    if len(classes) < 2:
        raise InputError(f"{name} has only one class, {classes[0]!r}.")
    if "nan" in classes:
        row = np.flatnonzero(labels == classes.index("nan"))[0]
        raise InputError(f"{name}: the label of row {row} is missing (NaN).")
    if not np.isin(labels[len(train) :], labels[: len(train)]).any():
        raise InputError(f"{name}: no test label occurs in the training rows; are they classes?")
    values = np.concatenate([checks.as_vectors(name, part) for part in (train, test)])
    if values.shape[1:] in ((28, 28), (28, 28, 1)):  # The paper's n is 1024.
        values = np.pad(values.reshape(-1, 28, 28), ((0, 0), (2, 2), (2, 2)))
    values = values.reshape(len(values), -1)
    checks.check_finite(name, values)
    blocks = np.array_split(values, -(-values.size >> 22))
    digest = hashlib.sha256(repr((len(train), values.shape)).encode() + labels.tobytes())
    for block in blocks:
        digest.update(np.ascontiguousarray(block, "<f8").data)
    vectors = _standardise(name, values, len(train))
    return Dataset(name, vectors, labels, len(train), classes, digest.hexdigest()[:16])


def _standardise(name: str, values: np.ndarray, train_rows: int) -> np.ndarray:
    """By the training rows' single mean and deviation, a block at a time to save memory."""
    step = max(1, (1 << 20) // values.shape[1])
    scale = max(abs(float(values.min())), abs(float(values.max()))) or 1.0

    def blocks(end: int) -> Iterator[np.ndarray]:
        return (values[at : min(at + step, end)] / np.float64(scale) for at in range(0, end, step))

    count = train_rows * values.shape[1]
    mean = sum(block.sum() for block in blocks(train_rows)) / count
    deviation = np.sqrt(sum(np.square(block - mean).sum() for block in blocks(train_rows)) / count)
    if deviation == 0:
        raise InputError(f"Every training value in {name} is the same.")
    vectors = np.empty(values.shape, np.float32)
    for number, block in enumerate(blocks(len(values))):
        vectors[number * step : (number + 1) * step] = (block - mean) / deviation
    return vectors

"""The errors on MNIST that the paper reports, in percent."""

import csv
import functools
import importlib.resources
from collections.abc import Mapping
from typing import NamedTuple

# Without hashing, by task and metric.
BASELINES = {
    ("network", "test_error"): 1.7,
    ("network", "train_error"): 0.0,
    ("knn", "test_error"): 4.5,
}


class PaperValue(NamedTuple):
    """One entry of its tables."""

    mean: float
    std: float


@functools.cache
def paper_values() -> Mapping[tuple[str, str, str, int], PaperValue]:
    """Its three error tables, by (task, metric, matrix, bits)."""
    text = importlib.resources.files(__package__).joinpath("paper.csv").read_text()
    return {
        (task, f"{split}_error", matrix, int(bits)): PaperValue(float(mean), float(std))
        for task, split, matrix, bits, mean, std in csv.reader(text.splitlines()[1:])
    }

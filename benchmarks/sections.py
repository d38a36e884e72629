"""The benchmark's sections. Each runs in a process of its own, and its results are kept as JSON.

So one section can be run again without the others, and a peer that crashes takes only its own
section with it. A ratio is always worked out within a section, between figures of one run.
"""

import dataclasses
import datetime
import importlib
import inspect
import json
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.harness import Point, Row, describe_error
from benchmarks.tasks import Data
from sh_jax import files


class Section(NamedTuple):
    """A heading, and its suites: the generators of rows and points, as "module.function"."""

    title: str
    suites: tuple[str, ...]


SECTIONS = {
    "encode": Section("Hashing", ("hashing.circulants",)),
    "variants": Section(
        "Other matrices and sizes",
        ("hashing.variants", "hashing.against_dense", "hashing.transforms"),
    ),
    "nearest": Section("Hamming search", ("search.batches", "search.single")),
    "codings": Section(
        "Recall for each byte",
        ("codings.on_small_set", "codings.on_sentences", "codings.on_mnist"),
    ),
    "opq": Section("Recall beside OPQ", ("codings.against_opq",)),
    "index": Section(
        "Scanning every code",
        (
            "index.signs_on_small_set",
            "index.signs_on_mnist",
            "index.against_turbovec",
            "index.building",
        ),
    ),
    "cells": Section("Cells, at a recall of 0.95", ("cells.at_equal_recall",)),
    "recall": Section("Recall asked and found", ("recall.asked_and_found",)),
    "filters": Section("Filters, at a recall of 0.95", ("filters.under_filters",)),
    "serving": Section(
        "Serving", ("serving.mixed_requests", "serving.add_then_search", "serving.many_copies")
    ),
    "opening": Section("Opening an index", ("opening.new_process", "opening.unverified_load")),
    "growth": Section("A growing index", ("growth.ten_times_the_rows", "growth.large_file")),
    "dask": Section("Dask workers", ("sharded.workers_memory",)),
    "sklearn": Section("scikit-learn", ("transformer.neighbour_graph",)),
    "training": Section("Training", ("training.training",)),
    "also": Section("Overheads, and the XLA bodies", ("hashing.overheads", "search.others")),
    "scale": Section("Large arrays, and starting up", ("scale.growth", "scale.start_up")),
}


@dataclasses.dataclass
class Result:
    """One run of a section. It is complete if every suite came to its end."""

    machine: str
    date: str
    seconds: float = 0.0
    is_complete: bool = True
    rows: list[Row] = dataclasses.field(default_factory=list)
    points: list[Point] = dataclasses.field(default_factory=list)

    def save(self, path: Path) -> None:
        """Replaces the file, whole or not at all."""
        fields = vars(self) | {
            "rows": [row._asdict() for row in self.rows],
            "points": [point._asdict() for point in self.points],
        }
        files.write_text(path, json.dumps(fields, indent=1))

    @classmethod
    def load(cls, path: Path) -> "Result":
        """What `save` wrote."""
        fields = json.loads(path.read_text())
        fields["rows"] = [Row(**row) for row in fields["rows"]]
        fields["points"] = [Point(**point) for point in fields["points"]]
        return cls(**fields)


class SuiteError(NamedTuple):
    """A suite stopped early."""

    suite: str
    reason: str


def run(section: Section, data: Data, machine: str) -> Result:
    """Runs a section, showing its rows on standard error as they come."""
    result = Result(machine, datetime.date.today().isoformat())
    start = time.perf_counter()
    for message in _messages(section, data):
        if isinstance(message, Point):
            result.points.append(message)
            continue
        if isinstance(message, SuiteError):
            result.is_complete = False
            message = Row(message.suite, "", message.reason)
        result.rows.append(message)
        print(message.group, message.work, message.ours, message.peer, sep=" | ", file=sys.stderr)
    result.seconds = time.perf_counter() - start
    return result


def _messages(section: Section, data: Data) -> Iterator[Row | Point | SuiteError]:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_suites, args=(section, data, sender))
    process.start()
    sender.close()
    try:
        while True:
            yield receiver.recv()
    except EOFError:
        process.join()
    finally:
        process.kill()
    if process.exitcode:
        yield SuiteError(section.title, f"failed: its process ended with {process.exitcode}")


def _run_suites(section: Section, data: Data, sender: Connection) -> None:
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))  # As in a sweep.
    for name in section.suites:
        module, _, function = name.rpartition(".")
        try:
            suite = getattr(importlib.import_module(f"benchmarks.{module}"), function)
            takes_data = "data" in inspect.signature(suite).parameters
            for message in suite(data) if takes_data else suite():
                sender.send(message)
        except Exception as error:
            traceback.print_exc()
            sender.send(SuiteError(name, describe_error(error)))

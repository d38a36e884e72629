"""Runs whatever a workdir lacks of a config."""

import contextlib
import functools
import itertools
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

import jax
import tqdm
from ml_collections import ConfigDict

from sh_jax import files
from sh_jax.data.datasets import Dataset, load_dataset
from sh_jax.errors import InputError
from sh_jax.experiments import families, report, results, schedule, workdirs, xla_cache
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.config import checked
from sh_jax.experiments.families import Families
from sh_jax.experiments.results import Row
from sh_jax.experiments.runner import Context
from sh_jax.experiments.workdirs import Workdir
from sh_jax.matrices import FAMILIES


class _Start(TypedDict):
    """What the leader, which alone opens the workdir, tells the other processes of it."""

    precision: str
    texts: dict[str, str]


def run_sweep(config: ConfigDict | Mapping[str, object], workdir: files.PathLike) -> None:
    """Computes the repetitions that `workdir` lacks, builds its report and prints the tables.

    It can be stopped at any time; the same call goes on from there. After
    `jax.distributed.initialize`, call it in every process: only the first needs the workdir.

    Args:
        config: a ConfigDict like `default_config()`. Missing fields take their defaults.
        workdir: a folder, made if it is not there.
    """
    settings = checked(config)
    folder = Path(workdir).expanduser()
    cluster = Cluster()
    data = _agreed_data(cluster, settings)
    registered = _agreed_families(cluster, settings, data)
    _check_sizes(settings, data.vectors.shape[1])
    with contextlib.ExitStack() as stack:
        writer: Workdir | None = None

        def open_workdir() -> _Start:
            nonlocal writer
            writer = stack.enter_context(workdirs.opened(folder, settings, data, registered))
            return _Start(precision=writer.precision, texts=writer.texts)

        start = cluster.broadcast(open_workdir)
        settings.precision = start["precision"]
        if writer:
            rows = writer.rows
        else:
            logs = results.logs_of(folder, settings.angles)
            rows = {name: log.parse(start["texts"][name]) for name, log in logs.items()}
        with xla_cache.enabled():
            _compute(Context(settings, data, cluster), rows, writer)
        if writer:
            print(report.console_tables(folder))
            print(f"Report: {report.build_report(folder)}", file=sys.stderr)


def _agreed_data(cluster: Cluster, config: ConfigDict) -> Dataset:
    """The data, after a check that all processes have the same, and the same config."""
    load = functools.cache(lambda: load_dataset(config.data))
    # The data may lie at another path on each host.
    fields = {field: value for field, value in config.items() if field != "data"}
    first, *others = cluster.exchange(lambda: [fields, load().fingerprint])
    if any(other != first for other in others):
        raise InputError("The processes were given different configs or data.")
    return load()


def _agreed_families(cluster: Cluster, config: ConfigDict, data: Dataset) -> Families:
    """The registered families, after a check that all processes define them alike."""
    if all(name in FAMILIES for name in config.matrices):
        return {}
    # A notebook may have redefined a function that a family calls, which JAX would not notice.
    jax.clear_caches()
    first, *others = cluster.exchange(lambda: families.describe(config, data.vectors.shape[1]))
    differing = [name for other in others for name in families.differing(first, other)]
    if differing:
        raise InputError(f"The processes define the family {differing[0]!r} differently.")
    return first


def _check_sizes(config: ConfigDict, dim: int) -> None:
    """Draws the largest hashers in the abstract, so that one past the limits is refused now."""
    for matrix, pipeline in itertools.product(config.matrices, config.pipelines):
        layer = Cell("", matrix, pipeline, max(config.hash_sizes)).layer()
        jax.eval_shape(layer.init, jax.random.key(0), jax.ShapeDtypeStruct((dim,), "float32"))


def _compute(context: Context, rows: dict[str, list[Row]], writer: Workdir | None) -> None:
    """Runs the jobs that `rows` lack. Each process adds them to `rows`, and one to the files."""
    rates = context.config.learning_rates

    @functools.cache  # A cell's search is over before its first repetition.
    def rate_of(cell: Cell) -> float | None:
        rate = rates[0] if len(rates) == 1 else schedule.best_rate(rows["tuning"], cell)
        if rate is None:
            warnings.warn(f"Every learning rate diverged for {cell}; skipping it.", stacklevel=2)
        return rate

    chunks = schedule.plan(context, rows)
    costs = list(schedule.costs(chunks))
    with _progress_bar(sum(costs), shown=bool(writer and chunks)) as bar:
        for chunk, cost in zip(chunks, costs, strict=True):
            jobs = chunk.jobs
            cell = jobs[0].cell
            if chunk.log == "results" and cell.task == "network":
                jobs = [job._replace(rate=rate_of(job.cell)) for job in jobs if rate_of(job.cell)]
            stage = "rate search" if chunk.log == "tuning" else cell.task
            bar.set_postfix_str(f"{stage}, {cell.bits or 'no'} bits", refresh=False)
            found = chunk.runner.run(jobs, chunk.width) if jobs else []
            new_rows = [
                Row(job.cell, job.repetition, values)
                for job, values in zip(jobs, found, strict=True)
            ]
            rows[chunk.log] += new_rows
            if writer:
                writer.append(chunk.log, new_rows)
            bar.update(cost)


def _progress_bar(total: int, shown: bool) -> tqdm.tqdm:
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # Else it goes to a log file.
    return tqdm.tqdm(
        total=total,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}",
        mininterval=0.2 if watched else 15,
        miniters=0,
        smoothing=0,
        disable=not shown,
    )

"""Runs whatever a workdir lacks of a config."""

import contextlib
import functools
import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import tqdm
from jax.experimental.compilation_cache import compilation_cache

from sh_jax import files
from sh_jax.data.datasets import load_dataset
from sh_jax.errors import InputError
from sh_jax.experiments import manifest, report, results, schedule
from sh_jax.experiments.cells import Cell
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.config import checked
from sh_jax.experiments.results import Log, Row
from sh_jax.experiments.runner import Context


def run_sweep(config: Any, workdir: files.PathLike) -> None:
    """Computes the repetitions that `workdir` lacks, builds its report and prints the tables.

    It can be stopped at any time; the same call goes on from there. After
    `jax.distributed.initialize`, call it in every process: only the first needs the workdir.

    Args:
        config: a ConfigDict like `default_config()`. Missing fields take their defaults.
        workdir: a folder, made if it is not there.
    """
    config, folder = checked(config), Path(workdir).expanduser()
    cluster, logs = Cluster(), results.logs_of(folder, config.angles)
    data = functools.cache(lambda: load_dataset(config.data))

    def agreed() -> Any:
        chosen = {field: value for field, value in config.items() if field != "data"}
        return [chosen, data().fingerprint]

    first, *others = cluster.exchange(agreed)
    _check_sizes(config, data().vectors.shape[1])
    if any(other != first for other in others):
        raise InputError("The processes were given different configs or data.")
    with contextlib.ExitStack() as stack:

        def open_workdir() -> dict[str, Any]:
            stack.enter_context(manifest.locked(folder))
            trained = any("network," in log.text() for log in logs.values())
            precision = manifest.register(folder, config, data(), trained)
            for log in logs.values():
                log.parse(log.text())  # A file that is not ours must stay as it is.
                log.mend()
            return {"precision": precision} | {name: log.text() for name, log in logs.items()}

        texts = cluster.exchange(open_workdir if cluster.leads else dict)[0]
        config.precision = texts["precision"]
        rows = {name: log.parse(texts[name]) for name, log in logs.items()}
        with _compilation_cache():
            _compute(Context(config, data(), cluster), logs, rows)
        if cluster.leads:
            print(report.console_tables(folder))
            print(f"Report: {report.build_report(folder)}", file=sys.stderr)


def _check_sizes(config: Any, dim: int) -> None:
    """Draws the largest hashers in the abstract, so that one past the limits is refused now."""
    for matrix, pipeline in itertools.product(config.matrices, config.pipelines):
        layer = Cell("", matrix, pipeline, max(config.hash_sizes)).layer()
        jax.eval_shape(layer.init, jax.random.key(0), jax.ShapeDtypeStruct((dim,), "float32"))


def _compute(context: Context, logs: dict[str, Log], rows: dict[str, list[Row]]) -> None:
    rates, leads = context.config.learning_rates, context.cluster.leads

    @functools.cache  # A cell's search is over before its first repetition.
    def rate_of(cell: Cell) -> float | None:
        rate = rates[0] if len(rates) == 1 else schedule.best_rate(rows["tuning"], cell)
        if rate is None:
            warnings.warn(f"Every learning rate diverged for {cell}; skipping it.", stacklevel=2)
        return rate

    chunks = schedule.plan(context, rows)
    costs = list(schedule.costs(chunks))
    with tqdm.tqdm(
        total=sum(costs),
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}",
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        miniters=0,
        smoothing=0,
        disable=not (leads and chunks),
    ) as bar:
        for chunk, cost in zip(chunks, costs, strict=True):
            jobs, cell = chunk.jobs, chunk.jobs[0].cell
            if chunk.log == "results" and cell.task == "network":
                jobs = [job._replace(rate=rate_of(job.cell)) for job in jobs if rate_of(job.cell)]
            stage = "rate search" if chunk.log == "tuning" else cell.task
            bar.set_postfix_str(f"{stage}, {cell.bits or 'no'} bits", refresh=False)
            found = chunk.runner.run(jobs, chunk.width) if jobs else []
            new = [Row(job.cell, job.repetition, v) for job, v in zip(jobs, found, strict=True)]
            rows[chunk.log] += new
            if leads:
                logs[chunk.log].append(new)
            bar.update(cost)


@contextlib.contextmanager
def _compilation_cache() -> Iterator[None]:
    """Keeps compiled programs in the user's cache, unless JAX was already told where."""
    settings = {}
    if not jax.config.values["jax_compilation_cache_dir"]:
        folder = files.cache_dir() / "xla"
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            settings = {
                "jax_compilation_cache_dir": str(folder),
                "jax_persistent_cache_min_compile_time_secs": 0.05,
            }
        except OSError as error:
            warnings.warn(f"sh_jax: cannot use the cache {folder} ({error}).", stacklevel=2)
    before = {name: jax.config.values[name] for name in settings}
    try:
        _configure(settings)
        yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads the settings only once.

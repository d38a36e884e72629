"""A workdir's results as one table, for your own analysis."""

from pathlib import Path

import pyarrow as pa

from sh_jax import files
from sh_jax.experiments import manifest
from sh_jax.experiments.results import Logs

_SCHEMA = pa.schema(
    {
        "task": pa.string(),
        "matrix": pa.string(),
        "pipeline": pa.string(),
        "phi": pa.string(),
        "bits": pa.int64(),
        "repetition": pa.int64(),
        "metric": pa.string(),
        "value": pa.float64(),
    }
)


def load_results(workdir: files.PathLike) -> pa.Table:
    """Every finished repetition of a sweep, with a row for each of its metrics.

    It works while the sweep runs, and needs nothing to be registered. The runs of the
    learning-rate search are left out.

    Args:
        workdir: the sweep's folder.

    Returns:
        The columns task, matrix, pipeline, phi, bits, repetition, metric and value. A network's
        mean training loss in each epoch is the metric `loss@1`, `loss@2` and so on. A baseline
        has the matrix "baseline", an empty pipeline and phi, and 0 bits.
    """
    folder = Path(workdir).expanduser()
    logs = Logs(folder, manifest.read(folder)["protocol"]["angles"])
    rows = logs.with_losses(logs.parse(logs.texts()))
    latest = {(row.cell, row.repetition): row for row in rows if not row.tuning}
    columns: list[list] = [[] for _ in _SCHEMA]
    for (cell, repetition), row in sorted(latest.items()):
        metrics = row.metrics | {f"loss@{n}": loss for n, loss in enumerate(row.losses, 1)}
        phi = cell.phi if cell.bits else ""
        key = (cell.task, cell.matrix, cell.pipeline, phi, cell.bits, repetition)
        parts = (*([part] * len(metrics) for part in key), metrics.keys(), metrics.values())
        for column, part in zip(columns, parts, strict=True):
            column.extend(part)
    return pa.table(columns, schema=_SCHEMA)

"""The info command."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from sh_jax import files, storage
from sh_jax.cli import streams
from sh_jax.hashing import Hasher
from sh_jax.storage import container


def info(arguments: Namespace) -> None:
    """Prints a fact a line."""
    for name, value in _facts(arguments.path, arguments):
        print(f"{name}: {value}")


def _facts(path: Path | None, arguments: Namespace) -> list[tuple[str, Any]]:
    if path is None or path.is_dir():
        # The experiments load Flax, which the other cases should not wait for.
        from sh_jax.experiments import manifest
        from sh_jax.experiments.report.summary import Summary

        if path is None:
            return [*manifest.machine().items(), ("cache", files.cache_dir())]
        summary = Summary(path)
        return [*summary.facts(), *((f"Rows in {n}.csv", len(r)) for n, r in summary.rows.items())]
    with open(path, "rb") as stream:
        saved = stream.read(len(container.MAGIC)) == container.MAGIC or path.suffix == ".shj"
    if saved:
        return list(_saved(path).items())
    vectors, ids, labels = streams.read_vectors(streams.open_vectors(path, arguments), arguments)
    return [
        ("kind", "vectors"),
        *zip(("vectors", "dim"), vectors.shape, strict=True),
        ("type", vectors.dtype),
        ("ids", "yes" if ids else "no"),
        ("classes", len(set(labels)) if labels else "none"),
    ]


def _saved(path: Path) -> dict[str, Any]:
    item = storage.load(path, mmap=True)
    hasher = item if isinstance(item, Hasher) else item.hasher
    facts: dict[str, Any] = {
        "kind": type(item).__name__.lower(),
        "dim": item.dim,
        "bits": item.bits,
    }
    facts |= {"matrix": hasher.matrix.family, "pipeline": hasher.pipeline}
    if not isinstance(item, Hasher):
        facts |= {"vectors": len(item), "metric": item.metric}
        facts["ids"] = "text" if item.ids.dtype == object else "int64"
        facts["kept vectors"] = "none" if item.kept_dtype is None else item.kept_dtype
    return facts | {"bytes": path.stat().st_size}

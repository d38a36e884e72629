"""sweep.json: what a workdir's results were computed with, so that others never mix in."""

import contextlib
import importlib.metadata
import json
import platform
import re
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import jax
from ml_collections import ConfigDict

import sh_jax
from sh_jax import files
from sh_jax.data.datasets import Dataset
from sh_jax.errors import InputError
from sh_jax.experiments import precision
from sh_jax.experiments.config import PROTOCOL
from sh_jax.experiments.families import Families, Specimen
from sh_jax.kernels.xla import dispatch

FORMAT = 2
NAME = "sweep.json"


class DataRecord(TypedDict):
    """The data set, without its rows."""

    name: str
    fingerprint: str
    dim: int
    train_rows: int
    test_rows: int
    classes: list[str]


class Manifest(TypedDict):
    """The file's content. docs/formats.md describes it."""

    format: int
    protocol: dict[str, Any]  # The config's fields that are named in PROTOCOL.
    data: DataRecord
    precisions: list[str]  # Of the networks. Only a workdir begun in format 1 can have several.
    families: Families
    machines: list[dict[str, str]]
    pair_angles: NotRequired[list[float]]


def new(config: ConfigDict, data: Dataset) -> Manifest:
    """The manifest of a workdir in which nothing has run, as it would read back from JSON."""
    protocol = {field: config[field] for field in PROTOCOL}
    protocol["learning_rates"] = sorted(protocol["learning_rates"])
    protocol["angles"] = list(protocol["angles"])
    described = DataRecord(
        name=data.name,
        fingerprint=data.fingerprint,
        dim=data.vectors.shape[1],
        train_rows=int(data.train_rows),
        test_rows=int(len(data.labels) - data.train_rows),
        classes=list(data.classes),
    )
    return Manifest(
        format=FORMAT, protocol=protocol, data=described, precisions=[], families={}, machines=[]
    )


def read(workdir: Path) -> Manifest:
    """The manifest of an existing workdir, in today's format."""
    path = workdir / NAME
    if not path.is_file():
        raise InputError(f"{workdir} is not a sweep's workdir: it has no {NAME}.")
    try:
        manifest: Manifest = json.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{workdir} has format version {manifest['format']}, newer than the {FORMAT} "
                "that this sh_jax reads; upgrade sh_jax."
            )
        if manifest["format"] == 1:
            _upgrade_format_1(manifest)
        _check_complete(manifest)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from None
    return manifest


def write(workdir: Path, manifest: Manifest) -> None:
    """Replaces the workdir's manifest."""
    files.write_text(workdir / NAME, json.dumps(manifest, indent=2) + "\n")


def check_same(found: Manifest, wanted: Manifest, workdir: Path) -> None:
    """Refuses a run whose protocol or data are not the workdir's."""
    advice = "Restore it, or use another workdir."
    for field, value in wanted["protocol"].items():
        old = found["protocol"][field]
        if old != value:
            raise InputError(f"{workdir} was run with {field}={old}, not {value}. {advice}")
    if found["data"]["fingerprint"] != wanted["data"]["fingerprint"]:
        raise InputError(
            f"{workdir} was run on other data ({found['data']['name']}) than data.source "
            f"gives now ({wanted['data']['name']}). {advice}"
        )


def _upgrade_format_1(manifest: Manifest) -> None:
    manifest["format"] = FORMAT
    manifest["precisions"] = precision.of_format_1(one["hardware"] for one in manifest["machines"])
    manifest["families"] = {}


def _check_complete(manifest: Manifest) -> None:
    """Raises KeyError with the fields that are missing."""
    missing = Manifest.__required_keys__ - manifest.keys()
    missing |= set(PROTOCOL) - manifest["protocol"].keys()
    missing |= DataRecord.__required_keys__ - manifest["data"].keys()
    for specimens in manifest["families"].values():
        for specimen in specimens:
            missing |= Specimen.__required_keys__ - specimen.keys()
    if missing or not manifest["machines"]:
        raise KeyError(*sorted(missing) or ["machines"])


def machine() -> dict[str, str]:
    """The hardware and the versions in use."""
    device = jax.devices()[0]
    kind = device.device_kind
    if device.platform == "cpu":
        kind = platform.processor() or platform.machine()
        with contextlib.suppress(OSError):
            names = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
            kind = names[0] if names else kind
    count = jax.device_count()
    noun = "device" if count == 1 else "devices"
    packages = ("jax", "jaxlib", "flax", "optax", "numpy")
    return {
        "hardware": f"{kind}, {count} {device.platform.upper()} {noun}",
        "processes": str(jax.process_count()),
        "kernels": "native" if dispatch.use_native() else "XLA",
        "python": platform.python_version(),
        "sh_jax": sh_jax.__version__,
        **{name: importlib.metadata.version(name) for name in packages},
    }

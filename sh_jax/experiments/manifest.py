"""sweep.json: what a workdir's results were computed with, so that others never mix in."""

import contextlib
import importlib.metadata
import json
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax

import sh_jax
from sh_jax import files
from sh_jax.data.datasets import Dataset
from sh_jax.errors import InputError
from sh_jax.experiments import angles, precision
from sh_jax.experiments.config import PROTOCOL
from sh_jax.experiments.results import logs_of
from sh_jax.kernels import dispatch

FORMAT = 2
NAME = "sweep.json"
_SECTIONS = {
    "protocol": PROTOCOL,
    "data": ("name", "fingerprint", "dim", "train_rows", "test_rows"),
}


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Makes this process the only writer. The lock dies with the process."""
    workdir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(workdir / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another sweep is writing to {workdir}; use another workdir.") from None
    except NotImplementedError:
        warnings.warn(f"{workdir} cannot be locked; run one sweep in it at a time.", stacklevel=2)
    try:
        yield
    finally:
        lock.release()


def read(workdir: Path) -> dict[str, Any]:
    """The manifest of an existing workdir."""
    path = workdir / NAME
    if not path.is_file():
        raise InputError(f"{workdir} is not a sweep's workdir: it has no {NAME}.")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{workdir} has format version {manifest['format']}, newer than the {FORMAT} "
                "that this sh_jax reads; upgrade sh_jax."
            )
        missing = [
            f for part, fields in _SECTIONS.items() for f in fields if f not in manifest[part]
        ]
        if missing or not manifest["machines"]:
            raise KeyError(*missing or ["machines"])
        if manifest["format"] == 1:
            hardware = (machine["hardware"] for machine in manifest["machines"])
            manifest.update(format=FORMAT, precisions=precision.of_format_1(hardware), families={})
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}).") from None
    return manifest


def identity(config: Any, data: Dataset) -> dict[str, Any]:
    """What must never change within a workdir, as it reads back from JSON."""
    protocol = {field: config[field] for field in PROTOCOL}
    protocol["learning_rates"] = sorted(protocol["learning_rates"])
    described = {
        "name": data.name,
        "fingerprint": data.fingerprint,
        "dim": data.vectors.shape[1],
        "train_rows": data.train_rows,
        "test_rows": len(data.labels) - data.train_rows,
        "classes": data.classes,
    }
    return json.loads(json.dumps({"protocol": protocol, "data": described}))


def register(workdir: Path, config: Any, data: Dataset, trained: bool) -> str:
    """Starts a manifest, or checks this run against the one there. Returns the precision."""
    wanted = identity(config, data)
    if (workdir / NAME).exists() or any(log.path.exists() for log in logs_of(workdir, ()).values()):
        manifest = read(workdir)
    else:
        manifest = {"format": FORMAT, **wanted, "precisions": [], "families": {}, "machines": []}
    advice = "Restore it, or use another workdir."
    for field, value in wanted["protocol"].items():
        if (old := manifest["protocol"][field]) != value:
            raise InputError(f"{workdir} was run with {field}={old}, not {value}. {advice}")
    if manifest["data"]["fingerprint"] != data.fingerprint:
        raise InputError(
            f"{workdir} was run on other data ({manifest['data']['name']}) than data.source "
            f"gives now ({data.name}). {advice}"
        )
    chosen = config.precision
    if "network" in config.tasks:
        used = manifest["precisions"] if trained else []
        chosen = precision.choose(config.precision, used, workdir)
        manifest["precisions"] = list(dict.fromkeys([*used, chosen]))
    if "angles" in config.tasks:
        manifest.setdefault("pair_angles", angles.true_angles(data, config.angles))
    if (current := machine()) not in manifest["machines"]:
        manifest["machines"].append(current)
    files.write_text(workdir / NAME, json.dumps(manifest, indent=2) + "\n")
    return chosen


def machine() -> dict[str, str]:
    """The hardware and the versions in use."""
    device = jax.devices()[0]
    kind = device.device_kind
    if device.platform == "cpu":
        kind = platform.processor() or platform.machine()
        with contextlib.suppress(OSError):
            names = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
            kind = names[0] if names else kind
    packages = ("jax", "jaxlib", "flax", "optax", "numpy")
    return {
        "hardware": f"{kind}, {jax.device_count()} {device.platform.upper()} device(s)",
        "processes": str(jax.process_count()),
        "kernels": "native" if dispatch.use_native() else "XLA",
        "python": platform.python_version(),
        "sh_jax": sh_jax.__version__,
        **{name: importlib.metadata.version(name) for name in packages},
    }

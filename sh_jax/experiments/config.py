"""A sweep's settings: their defaults, and the checks that come before any work."""

import math
import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ml_collections import ConfigDict

from sh_jax import checks, limits
from sh_jax.errors import InputError, unknown
from sh_jax.experiments import precision
from sh_jax.hashing import PIPELINES
from sh_jax.matrices import registry

PAPER_MATRICES = (
    "circulant", "random", "bin_perm", "bin_circ", "half_shift", "toeplitz", "ver_hor_shift",
)  # fmt: skip
TASKS = ("network", "knn", "angles")
# What a result depends on, beside the precision and the data. The other fields only choose which
# results to compute.
PROTOCOL = (
    "seed", "epochs", "batch_size", "hidden_units", "learning_rates", "tuning_repetitions",
    "select_on", "init", "angles",
)  # fmt: skip

_CHOICES: dict[str, Collection[str]] = {
    "tasks": TASKS,
    "pipelines": PIPELINES,
    "select_on": ("test", "validation"),
    "init": ("fan_in", "unit_cube"),
    "precision": (precision.AUTO, *precision.PRECISIONS),
    "data.header": ("auto", "yes", "no"),
}


def default_config() -> ConfigDict:
    """The paper's protocol on MNIST, locked against misspelt fields. See docs/sweeps.md."""
    return ConfigDict(
        {
            "tasks": ("network", "knn"),
            "matrices": PAPER_MATRICES,
            "hash_sizes": (16, 32, 64, 128, 256, 512, 1024),
            "pipelines": ("short",),
            "repetitions": 1000,
            "seed": 0,
            "epochs": 30,
            "batch_size": 32,
            "hidden_units": 100,
            "learning_rates": (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0),
            "tuning_repetitions": 1,
            "select_on": "test",
            "init": "fan_in",
            "precision": precision.AUTO,
            "baselines": True,
            "angles": (0.1, 0.25, 0.4, 0.5),
            "data": {
                "source": "mnist",
                "dir": "",
                "test": "",
                "labels": "",
                "test_labels": "",
                "label_column": "",
                "id_column": "",
                "vector_column": "",
                "ignore_columns": (),
                "header": "auto",
            },
        }
    ).lock()


def checked(config: object) -> ConfigDict:
    """A complete copy of `config` in plain types, or an InputError that names the field."""
    return ConfigDict(_section("", config, default_config())).lock()


def _section(prefix: str, given: object, defaults: ConfigDict) -> dict[str, Any]:
    if not isinstance(given, ConfigDict | Mapping):
        raise InputError(f"{prefix[:-1] or 'config'} must be a ConfigDict, got {given!r}.")
    for name in given:
        if name not in defaults:
            raise unknown("config field", f"{prefix}{name}", [prefix + key for key in defaults])
    return {
        name: _field(prefix + name, given.get(name, default), default)
        for name, default in defaults.items()
    }


def _field(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, ConfigDict):
        return _section(f"{name}.", value, default)
    if not isinstance(default, tuple):
        return _value(name, value, type(default))
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    kind = type(default[0]) if default else str
    distinct = tuple(dict.fromkeys(_value(name, item, kind) for item in values))
    if default and not distinct:
        raise InputError(f"{name} is empty.")
    return distinct


def _value(name: str, value: Any, kind: type) -> Any:
    if kind is int:
        low, high = (0, 2**63 - 1) if name == "seed" else (1, limits.BITS)
        return checks.as_int(name, value, low, high)
    if kind is float:
        return checks.as_real(name, value, 0, 1 if name == "angles" else math.inf)
    if name.startswith("data.") and (value is None or isinstance(value, os.PathLike)):
        value = os.fspath(value or "")
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, got {value!r}.")
    choices = _sweepable_families() if name == "matrices" else _CHOICES.get(name)
    if choices and value not in choices:
        raise unknown(f"value for {name}:", value, choices)
    return value


def _sweepable_families() -> list[str]:
    """psi_regular needs its sets, so it is swept by registering a family that supplies them."""
    return [name for name in registry.names() if name != "psi_regular"]

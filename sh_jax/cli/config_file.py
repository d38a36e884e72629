"""Runs a sweep's config file, and applies the --config.FIELD flags to what it returns."""

import re
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict, config_flags

from sh_jax import configs
from sh_jax.errors import InputError, unknown
from sh_jax.experiments import default_config

_MESSAGE_LENGTH = 400


def find(name: str) -> Path:
    """The file for --config, which is a path or the name of a config that comes with sh_jax."""
    if name.endswith(".py"):
        return Path(name).expanduser()
    folders = map(Path, configs.__path__)
    shipped = {path.stem: path for folder in folders for path in folder.glob("[a-z]*.py")}
    if name not in shipped:
        raise unknown("config", name, [*sorted(shipped), "a .py file"])
    return shipped[name]


def load(path: Path, overrides: list[str]) -> ConfigDict:
    """The file's `get_config()`, after the flags in `overrides`."""
    _check_names(overrides)
    config = _run(path)
    values = flags.FlagValues()
    argv = ["sweep", *overrides]
    try:
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv)
        _, *rest = values(argv)
    except Exception as error:  # The two libraries raise errors of many types for a bad flag.
        raise InputError(f"{path.name}: {_one_line(error)}") from None
    if rest:
        raise InputError(f"Unrecognized arguments: {' '.join(rest)}. Quote values with spaces.")
    return config


def _check_names(overrides: list[str]) -> None:
    fields = list(_fields(default_config()))
    for flag in overrides:
        name = flag.partition("=")[0].partition("config.")[2]
        if flag.startswith(("--config.", "--noconfig.")) and name.partition("[")[0] not in fields:
            raise unknown("config field", name, fields)


def _fields(config: ConfigDict) -> Iterator[str]:
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from (f"{name}.{field}" for field in _fields(value))
        else:
            yield name


def _run(path: Path) -> ConfigDict:
    """ml_collections can run the file too, but buries an exception in the text of its own."""
    source = path.read_bytes()
    module = types.ModuleType("sh_jax_config")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # A dataclass in the file looks its module up.
    try:
        exec(compile(source, path, "exec"), vars(module))
        config = module.get_config() if hasattr(module, "get_config") else None
        if isinstance(config, Mapping):
            config = ConfigDict(dict(config))
    except Exception as error:  # The config is the user's own program.
        raise InputError(_explained(error, path)) from None
    if not isinstance(config, ConfigDict):
        raise InputError(f"{path} must define get_config(), which must return a ConfigDict.")
    return config


def _explained(error: Exception, path: Path) -> str:
    """The last line of the config that was reached, and what went wrong there."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"{path}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    cause = _cause(error)
    frames = traceback.extract_tb(error.__traceback__)
    in_config = [frame for frame in frames if frame.filename == str(path)]
    if not in_config:
        return f"{path}: {cause}"
    last = in_config[-1]
    return f"{path}, line {last.lineno}, `{(last.line or '')[:100]}`: {cause}"


def _cause(error: Exception) -> str:
    # For a misspelt field, ml_collections prints the whole config.
    misspelt = re.search(r'Key "(.+?)" does not exist and cannot be added', str(error))
    if misspelt:
        return str(unknown("config field", misspelt[1], _fields(default_config())))
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {_one_line(error)}"


def _one_line(error: Exception) -> str:
    """A long message loses its middle, since the cause is often at its end."""
    text = " ".join(str(error).split())
    half = _MESSAGE_LENGTH // 2
    return text if len(text) <= _MESSAGE_LENGTH else f"{text[:half]} ... {text[-half:]}"

"""Runs a sweep's config file, and applies the --config.FIELD flags to what it returns."""

import ast
import contextlib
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
from sh_jax.experiments import default_config, user_code


def split(flag: str) -> tuple[str, str | None]:
    """The name in --config=NAME:ARGUMENT, and the argument for `get_config` if there is one."""
    found = re.fullmatch(r"(.+?\.py|\w+):(.*)", flag, re.DOTALL)
    return (found[1], found[2]) if found and not Path(flag).expanduser().is_file() else (flag, None)


def find(name: str) -> Path:
    """The file for --config, which is a path or the name of a config that comes with sh_jax."""
    if name.endswith(".py"):
        return Path(name).expanduser()
    folders = map(Path, configs.__path__)
    shipped = {path.stem: path for folder in folders for path in folder.glob("[a-z]*.py")}
    if name not in shipped:
        raise unknown("config", name, [*sorted(shipped), "a .py file"])
    return shipped[name]


def load(path: Path, overrides: list[str], argument: str | None = None) -> ConfigDict:
    """The file's `get_config()`, after the flags in `overrides`."""
    _check_names(overrides)
    config = _run(path, argument)
    _add_missing(config, default_config(), overrides)
    values = flags.FlagValues()
    argv = ["sweep", *_with_tuples(overrides)]
    try:
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv)
        _, *rest = values(argv)
    except Exception as error:  # The two libraries raise errors of many types for a bad flag.
        raise InputError(f"{path.name}: {user_code.one_line(error)}") from None
    if rest:
        raise InputError(f"Unrecognized arguments: {' '.join(rest)}. Quote values with spaces.")
    return config


def _check_names(overrides: list[str]) -> None:
    fields = list(_fields(default_config()))
    for flag in overrides:
        name = flag.partition("=")[0].partition("config.")[2]
        if flag.startswith(("--config.", "--noconfig.")) and name.partition("[")[0] not in fields:
            raise unknown("config field", name, fields)


def _add_missing(config: ConfigDict, defaults: ConfigDict, overrides: list[str]) -> None:
    """A file may return only some fields, or a list for a tuple, and a flag may still set any."""
    for flag in overrides:
        field = re.match(r"--(?:no)?config\.(?:(\w+)\.)?(\w+)(?:=|$)", flag)
        if not field:
            continue
        section, name = field.groups()
        default = (defaults[section] if section else defaults)[name]
        with config.unlocked():
            if section and section not in config:
                config[section] = {}
            own = config[section] if section else config
            if not isinstance(own, ConfigDict):
                continue
            if name in own and isinstance(default, tuple):
                del own[name]
            if name not in own:
                own[name] = default


def _with_tuples(overrides: list[str]) -> Iterator[str]:
    """The flags, with a list such as `circulant,toeplitz` written as Python would."""
    defaults = default_config()
    lists = {f"--config.{name}": defaults[name] for name in _fields(defaults)}
    words = iter(overrides)
    for word in words:
        flag, equals, value = word.partition("=")
        if not isinstance(default := lists.get(flag), tuple):
            yield word
            continue
        if not equals:
            value = next(words, "")
        if not value.lstrip().startswith(("(", "[", "'", '"')):
            items = [item.strip() for item in value.split(",") if item.strip()]
            is_text = not default or isinstance(default[0], str)
            value = repr(tuple(items if is_text else map(_number, items)))
        yield f"{flag}={value}"


def _number(text: str) -> object:
    """Or the text itself, which the checks of the config refuse by name."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _fields(config: ConfigDict) -> Iterator[str]:
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from (f"{name}.{field}" for field in _fields(value))
        else:
            yield name


def _run(path: Path, argument: str | None) -> ConfigDict:
    """ml_collections can run the file too, but buries an exception in the text of its own."""
    source = path.read_bytes()
    module = types.ModuleType("sh_jax_config")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # A dataclass in the file looks its module up.
    try:
        with _importing_beside(path):
            exec(compile(source, path, "exec"), vars(module))
            given = () if argument is None else (argument,)
            config = module.get_config(*given) if hasattr(module, "get_config") else None
        if isinstance(config, Mapping):
            config = ConfigDict(dict(config))
    except Exception as error:  # The config is the user's own program.
        raise InputError(_explained(error, path)) from None
    if not isinstance(config, ConfigDict):
        raise InputError(f"{path} must define get_config(), which must return a ConfigDict.")
    return config


@contextlib.contextmanager
def _importing_beside(path: Path) -> Iterator[None]:
    """Modules beside the config come first while it runs, as for a script, and last afterwards."""
    folder = str(path.resolve().parent)
    if folder in sys.path or folder in (str(Path(own).resolve()) for own in configs.__path__):
        yield
        return
    sys.path.insert(0, folder)
    try:
        yield
    finally:  # Its functions may import later, but the folder must not hide what sh_jax imports.
        sys.path.remove(folder)
        sys.path.append(folder)


def _explained(error: Exception, path: Path) -> str:
    """The last line of the config that was reached, and what went wrong there."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"{path}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    cause = _cause(error)
    frames = traceback.extract_tb(error.__traceback__)
    in_config = [frame for frame in frames if frame.filename == str(path)]
    if not in_config:
        return f"{path}: {cause}"
    return f"{user_code.describe_line(in_config[-1])}: {cause}"


def _cause(error: Exception) -> str:
    # For a misspelt field, ml_collections prints the whole config.
    misspelt = re.search(r'Key "(.+?)" does not exist and cannot be added', str(error))
    if misspelt:
        return str(unknown("config field", misspelt[1], _fields(default_config())))
    return user_code.cause(error)

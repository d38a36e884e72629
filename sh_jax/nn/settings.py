"""A layer's options: as something hashable, and as a label on the constants that they drew.

Options such as `block` change what the constants mean, but not their shapes. The label cannot be
one more variable: Flax and Orbax refuse to restore a checkpoint that lacks one, as all those of
earlier releases would. So it is part of the structure of the constants' dictionary.
Constants that have no label, or have lost it, are not checked.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
from flax import serialization

from sh_jax.errors import InputError, InputTypeError
from sh_jax.matrices import Matrix, registry
from sh_jax.matrices.built_in import BuiltIn
from sh_jax.matrices.callables import contents_of

_KEY = "drawn with "  # In a state dict the label is the key of an empty entry, so it is no leaf.


class FrozenOptions(Mapping[str, object]):
    """Options that hash and compare by value, even if they hold lists or arrays."""

    def __init__(self, options: Mapping[str, object]) -> None:
        if not isinstance(options, Mapping):
            raise InputTypeError(
                f"options must be a dict, such as {{'block': 2}}; got {options!r}."
            )
        self._options = dict(sorted(options.items()))
        self._contents = contents_of(self._options)

    def __getitem__(self, name: str) -> object:
        return self._options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return False
        frozen = other if isinstance(other, FrozenOptions) else FrozenOptions(other)
        return self._contents == frozen._contents

    def __hash__(self) -> int:
        return hash(self._contents)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return FrozenOptions, (self._options,)

    def __repr__(self) -> str:
        return repr(self._options)


class Labelled(dict[str, Any]):
    """Constants, and the settings with which they were drawn."""

    settings: str | None = None


def describe(matrix: Matrix, options: Mapping[str, object]) -> str | None:
    """What gives a matrix's arrays their meaning, or None if its family's name says it all."""
    if matrix.family not in registry.names():
        return None
    chosen = {**registry.default_options(matrix.family), **options}
    if not chosen.keys() - {"repeat_rows", "sets", "data"}:
        return None
    if isinstance(matrix, BuiltIn):
        chosen = matrix.settings()
    texts = {name: _as_json(value) for name, value in sorted(chosen.items())}
    return ", ".join(f"{name}={text}" for name, text in texts.items() if text) or None


def label(constants: dict[str, Any], settings: str | None) -> dict[str, Any]:
    """`constants`, marked as drawn with these settings if there are any."""
    if settings is None:
        return constants
    labelled = Labelled(constants)
    labelled.settings = settings
    return labelled


def checked(constants: Mapping[str, Any], settings: str | None) -> dict[str, Any]:
    """The arrays of `constants`, or an InputError if their label has other settings."""
    found = _label_of(constants)
    if None not in (found, settings) and found != settings:
        raise InputError(
            f"This HashLayer's constants were drawn with other settings ({found}) than its options "
            f"give ({settings}). Apply them with the options that init had."
        )
    return {name: leaf for name, leaf in constants.items() if not name.startswith(_KEY)}


def _as_json(value: object) -> str | None:
    try:
        return json.dumps(value, sort_keys=True, default=registry.plain_number)
    except TypeError:
        return None


def _label_of(constants: Mapping[str, Any]) -> str | None:
    if isinstance(constants, Labelled):
        return constants.settings
    return next((name.removeprefix(_KEY) for name in constants if name.startswith(_KEY)), None)


def _flatten(constants: Labelled) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    names = tuple(sorted(constants))
    children = [(jax.tree_util.DictKey(name), constants[name]) for name in names]
    return children, (names, constants.settings)


def _unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Labelled:
    names, settings = structure
    constants = Labelled(zip(names, leaves, strict=True))
    constants.settings = settings
    return constants


def _to_state(constants: Labelled) -> dict[str, Any]:
    return {**serialization.to_state_dict(dict(constants)), f"{_KEY}{constants.settings}": {}}


def _from_state(target: Labelled, state: dict[str, Any]) -> dict[str, Any]:
    arrays = serialization.from_state_dict(dict(target), state)
    return label(arrays, _label_of(state) or target.settings)


jax.tree_util.register_pytree_with_keys(Labelled, _flatten, _unflatten)
serialization.register_serialization_state(Labelled, _to_state, _from_state)

"""The optimisers of the network task."""

import functools
from collections.abc import Callable

import optax

from sh_jax.experiments.registry import Registry


def _constant_rate(
    optimizer: Callable[..., optax.GradientTransformation],
    rate: float,
    steps: int,
    **options: float,
) -> optax.GradientTransformation:
    return optimizer(rate, **options)


OPTIMIZERS = Registry(
    "optimizer",
    ("rate", "steps"),
    {
        "sgd": functools.partial(_constant_rate, optax.sgd),
        "momentum": functools.partial(_constant_rate, optax.sgd, momentum=0.9),
        "adam": functools.partial(_constant_rate, optax.adam),
    },
)


def register_optimizer(
    name: str, make: Callable[[float, int], optax.GradientTransformation], *, replace: bool = False
) -> None:
    """Lets `name` stand as `config.optimizer`.

    Args:
        name: a letter or a digit, then any more of those and of `_ . + -`.
        make: `make(rate, steps) -> optax.GradientTransformation`. `rate` is one of
            `config.learning_rates`, and `steps` is the number of batches in all epochs together.
        replace: whether to take the name from another function without a warning.
    """
    OPTIMIZERS.add(name, make, replace)

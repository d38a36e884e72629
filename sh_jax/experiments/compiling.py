"""Compiles programs that hold a user's code so as to avoid a fault of XLA's CPU compiler.

jaxlib 0.10.2 hands sums, with the operations before them, to YNNPACK, which gets some of them wrong
without an error: int8 arithmetic before a float sum, for one. Matrix products still go there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ONLY_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def guarded_jit(function: Callable, on_cpu: bool, **options: Any) -> jax.stages.Wrapped:
    """`jax.jit`, for a program that is not called from within another."""
    guard = _ONLY_PRODUCTS if on_cpu and _has_the_option() else None
    return jax.jit(function, compiler_options=guard, **options)


@functools.cache
def _has_the_option() -> bool:
    try:
        jax.jit(lambda x: -x, compiler_options=dict(_ONLY_PRODUCTS)).lower(np.float32(0)).compile()
    except RuntimeError:  # An older jaxlib has no YNNPACK.
        return False
    return True

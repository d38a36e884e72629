"""The choice between a kernel's native body and its XLA body."""

import functools
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from sh_jax.kernels import build

Function = TypeVar("Function", bound=Callable[..., Any])

_TARGETS = ("sh_jax_project", "sh_jax_hadamard", "sh_jax_scan")
_loading = threading.Lock()


def native_available() -> bool:
    """Whether the C++ kernels serve the CPU. The first call may compile them.

    False if `SH_JAX_NATIVE=0`, or, after one warning, if they cannot be built.
    """
    if os.environ.get("SH_JAX_NATIVE", "1").lower() in ("0", "false", "no", "off"):
        return False
    with _loading:
        return _register()


@functools.cache
def _register() -> bool:
    try:
        library = build.load_library()
    except (build.BuildError, OSError) as error:
        warnings.warn(
            f"sh_jax: using the slower XLA kernels, because {error}. Install g++ or clang++ for "
            "the native ones, or set SH_JAX_NATIVE=0 to silence this.",
            stacklevel=3,
        )
        return False
    for target in _TARGETS:
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library[target]), platform="cpu")
    return True


def use_native() -> bool:
    """Whether calls take the native body. A machine with an accelerator compiles no C++."""
    return jax.default_backend() == "cpu" and native_available()


def choose(*args: Any, native: Callable[..., Any], xla: Callable[..., Any]) -> Any:
    """Runs the body that suits the platform for which the program is finally lowered."""
    if not use_native():
        return xla(*args)
    return jax.lax.platform_dependent(*args, cpu=native, default=xla)


def call_native(target: str, results: Any, *operands: jax.Array, **attributes: int) -> Any:
    """One call of a C++ kernel. Under vmap it stays one call: see native/batch.h."""
    found = jax.ffi.ffi_call(target, results, vmap_method="expand_dims")(*operands, **attributes)
    # Under shard_map, ffi_call forgets that its results differ between devices as its operands do.
    # Adding a zero like each operand says so, in every JAX version, and compiles to nothing.
    return jax.tree.map(
        lambda y: sum((jax.lax.full_like(x, 0, y.dtype, ()) for x in operands), y), found
    )


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, keeping the two bodies' programs apart."""

    def decorate(function: Function) -> Function:
        # JAX caches traces by function, so each body needs a function of its own.
        programs = [jax.jit(_on_any_sharding(function), static_argnames=static) for _ in range(2)]

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return programs[use_native()](*args, **kwargs)

        return cast(Function, call)

    return decorate


def _on_any_sharding(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leaves inputs that are cut along explicit mesh axes to the compiler, as tiling needs."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(args))
        mesh = next((s.mesh for s in shardings if any(s.spec)), None)
        if mesh is None or kwargs.get("mesh"):  # A function that takes a mesh sees to it itself.
            return function(*args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            bound, whole = functools.partial(function, **kwargs), jax.sharding.PartitionSpec()
            return jax.sharding.auto_axes(bound, axes=mesh.explicit_axes, out_sharding=whole)(*args)

    return traced

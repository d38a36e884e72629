"""The real TPU compiler, on chips that are only described to it."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import jax
from jax.experimental import topologies

from benchmarks.tpu import hlo, isolation
from sh_jax import files

_TILE_BYTES = 4096


@dataclasses.dataclass(frozen=True)
class Chip:
    """A generation of TPU, with its figures from JAX's `pallas.tpu.get_tpu_info`."""

    name: str
    memory_bytes: int
    memory_bytes_per_second: float
    cycles_per_second: float

    @functools.cached_property
    def device(self) -> jax.Device:
        """One chip to compile for. The first call loads libtpu."""
        isolation.prepare()
        return topologies.get_topology_desc(f"{self.name}:2x2", "tpu").devices[0]


# The clocks are those at which the matrix units reach the stated 197 and 920 TFLOP/s.
V5E = Chip("v5e", 17_200_000_000, 8.2e11, 1.5e9)
V6E = Chip("v6e", 34_400_000_000, 1.64e12, 1.75e9)
CHIPS = {chip.name: chip for chip in (V5E, V6E)}


@dataclasses.dataclass(frozen=True)
class Program:
    """A function, and the arguments to compile it for, of which only shapes and types count."""

    function: Callable[..., object]
    arguments: tuple[object, ...]
    assumed_trips: tuple[int, ...] = ()  # Of loops whose length depends on data, outermost first.


@dataclasses.dataclass(frozen=True)
class Compiled:
    """What is kept of a compiled program."""

    text: str
    bytes_moved: int  # The compiler's own sum, which counts the body of a loop once.
    memory_bytes: int  # Its arguments, results and temporaries.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What the compiler expects of one call. Nothing here is measured."""

    seconds: float
    bytes_moved: int | None  # None if the program has a loop.
    memory_bytes: int
    scalar_gathers: int
    longest_sort: int


def compile_for(chip: Chip, program: Program, cache: Path | None = None) -> Compiled:
    """Compiles a program, unless `cache` has it from the same source, chip and compiler."""
    sharding = jax.sharding.SingleDeviceSharding(chip.device)
    outlines = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
        program.arguments,
    )
    lowered = jax.jit(program.function).lower(*outlines)
    if cache is None:
        return _compile(lowered)
    source = f"{chip.name} {versions()} {lowered.as_text()}"
    path = cache / f"{hashlib.sha256(source.encode()).hexdigest()}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        files.write_text(path, json.dumps(dataclasses.asdict(_compile(lowered))))
    return Compiled(**json.loads(path.read_text()))


def versions() -> str:
    """Those of the packages that make up the compiler."""
    return ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "libtpu"))


def _compile(lowered: jax.stages.Lowered) -> Compiled:
    compiled = lowered.compile()
    text, memory, costs = compiled.as_text(), compiled.memory_analysis(), compiled.cost_analysis()
    if text is None or memory is None or costs is None:
        raise RuntimeError(f"The compiler ({versions()}) gives no estimates.")
    held_bytes = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Compiled(text, round(costs["bytes accessed"]), held_bytes + memory.temp_size_in_bytes)


def estimate(chip: Chip, compiled: Compiled, assumed_trips: Sequence[int] = ()) -> Estimate:
    """Adds up a program's steps, as if none overlapped another."""
    steps = hlo.Module(compiled.text).steps(assumed_trips)
    return Estimate(
        seconds=sum(seconds_of(chip, step) for step in steps),
        bytes_moved=None if any(step.in_loop for step in steps) else compiled.bytes_moved,
        memory_bytes=compiled.memory_bytes,
        scalar_gathers=sum(step.fetches(largest=1) * step.runs for step in steps),
        longest_sort=max((step.longest_sort for step in steps), default=0),
    )


def seconds_of(chip: Chip, step: hlo.Step) -> float:
    """The time of all runs of a step.

    Where the compiler gives no cycles, the step is taken to read and write its result at the
    memory's full speed: once, or for a sort once for each doubling of its length. A gather reads at
    least one tile of memory for each slice, as in the compiler's own count of bytes.
    """
    if step.estimated_cycles is not None:
        return step.runs * step.estimated_cycles / chip.cycles_per_second
    passes = math.log2(max(step.longest_sort, 2))
    moved = max(2 * passes * step.written_bytes, step.fetches() * _TILE_BYTES)
    return step.runs * moved / chip.memory_bytes_per_second

"""Compiles a program with a chip's real compiler, and adds up what it would do."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from benchmarks.accelerators import hlo
from benchmarks.accelerators.chips import Chip, Tpu
from sh_jax import files

_TILE_BYTES = 4096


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
    bytes_moved: int | None  # The TPU compiler's own sum, which counts the body of a loop once.
    held_bytes: int  # Its arguments and results.
    temporary_bytes: int


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What the compiler expects of one call. Nothing here is measured."""

    seconds: float = 0  # For a TPU only.
    bytes_moved: int | None = None  # For a TPU only, and only if the program has no loop.
    operations: int = 0
    written_bytes: int = 0
    temporary_bytes: int = 0
    memory_bytes: int = 0  # Arguments, results and temporaries.
    loop_trips: int = 0
    ffts: int = 0
    scalar_gathers: int = 0
    longest_sort: int = 0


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
    source = f"{chip} {chip.versions()} {lowered.as_text()}"
    path = cache / f"{hashlib.sha256(source.encode()).hexdigest()}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        files.write_text(path, json.dumps(dataclasses.asdict(_compile(lowered))))
    return Compiled(**json.loads(path.read_text()))


def _compile(lowered: jax.stages.Lowered) -> Compiled:
    compiled = lowered.compile()
    text, memory, costs = compiled.as_text(), compiled.memory_analysis(), compiled.cost_analysis()
    if text is None or memory is None:
        raise RuntimeError("The compiler does not show what it made.")
    return Compiled(
        text,
        bytes_moved=None if costs is None else round(costs["bytes accessed"]),
        held_bytes=memory.argument_size_in_bytes + memory.output_size_in_bytes,
        temporary_bytes=memory.temp_size_in_bytes,
    )


def estimate(chip: Chip, compiled: Compiled, assumed_trips: Sequence[int] = ()) -> Estimate:
    """Adds up a program's steps, as if none overlapped another."""
    steps, trips = hlo.Module(compiled.text).run(assumed_trips)
    return Estimate(
        seconds=sum(seconds_of(chip, step) for step in steps) if isinstance(chip, Tpu) else 0,
        bytes_moved=None if trips else compiled.bytes_moved,
        operations=sum(step.runs for step in steps),
        written_bytes=sum(step.written_bytes * step.runs for step in steps),
        temporary_bytes=compiled.temporary_bytes,
        memory_bytes=compiled.held_bytes + compiled.temporary_bytes,
        loop_trips=trips,
        ffts=sum(len(step.parts("fft")) * step.runs for step in steps),
        scalar_gathers=sum(step.fetches(largest=1) * step.runs for step in steps),
        longest_sort=max((step.longest_sort for step in steps), default=0),
    )


def seconds_of(chip: Tpu, step: hlo.Step) -> float:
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

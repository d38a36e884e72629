"""Reads a compiled program's text: the steps it takes, and how often.

The compilers add up nothing, or count the body of a loop once. Here each instruction is weighted
by the trips of the loops around it.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
# These only name data, or wait for a copy whose start is counted.
_FREE = {
    "bitcast", "constant", "copy-done", "get-tuple-element", "opt-barrier", "parameter",
    "slice-done", "tuple",
}  # fmt: skip
_FREE_CALLS = ("AllocateBuffer", "ConcatBitcast", "AssumeGatherIndicesInBound")


@dataclasses.dataclass(frozen=True)
class Instruction:
    """One line of a computation."""

    name: str
    result: str  # Its type and layout.
    opcode: str
    details: str  # Its operands and attributes.

    def attribute(self, pattern: str) -> str | None:
        """The group of `pattern` in the details, if it is there."""
        match = re.search(pattern, self.details)
        return match[1] if match else None

    @property
    def operands(self) -> list[str]:
        """The names of its inputs."""
        return re.findall(r"%([\w.-]+)", self.details.partition(")")[0])

    @property
    def target(self) -> str:
        """The library's function, if this calls one."""
        return self.attribute(r'custom_call_target="([^"]+)"') or ""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its first result."""
        array = _ARRAY.search(self.result)
        return _numbers(array[2]) if array else ()

    @property
    def result_bytes(self) -> int:
        """The size of its results, without padding."""
        arrays = _ARRAY.findall(self.result)
        if self.opcode.endswith("-start"):  # Its result repeats its operand, before the copy.
            return min(_bytes(*array) for array in arrays[:2])
        if self.target.startswith("__cublas"):  # Its last result is only a workspace.
            return _bytes(*arrays[0])
        return sum(_bytes(*array) for array in arrays)


@dataclasses.dataclass(frozen=True)
class Step:
    """An instruction that the chip runs as one, with those fused into it."""

    instruction: Instruction
    fused: tuple[Instruction, ...]
    written_bytes: int
    runs: int

    @property
    def estimated_cycles(self) -> int | None:
        """The TPU compiler's figure for one run, if it gives one."""
        cycles = self.instruction.attribute(r'"estimated_cycles":"(\d+)"')
        return None if cycles is None else int(cycles)

    def parts(self, opcode: str) -> list[Instruction]:
        """Those of its instructions that have this opcode."""
        return [part for part in (self.instruction, *self.fused) if part.opcode == opcode]

    def fetches(self, largest: float = math.inf) -> int:
        """How many separate slices, of at most this many values, one run gathers."""
        count = 0
        for gather in self.parts("gather"):
            size = math.prod(_numbers(gather.attribute(r"slice_sizes=\{([\d,]*)\}") or ""))
            if 0 < size <= largest:
                count += math.prod(gather.shape) // size
        return count

    @property
    def longest_sort(self) -> int:
        """The most values that it sorts together, or 0."""
        lengths = [
            sort.shape[int(sort.attribute(r"dimensions=\{(\d+)\}") or 0)]
            for sort in self.parts("sort")
        ]
        lengths += [call.shape[-1] for call in self.parts("custom-call") if _sorts(call)]
        return max(lengths, default=0)


class Run(NamedTuple):
    """What one call of a program does."""

    steps: list[Step]
    loop_trips: int  # Of all loops together.


class Module:
    """A compiled program, from its `as_text()`."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, Instruction]] = {}
        current: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := _COMPUTATION.match(line):
                current = self._computations[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif fields := _INSTRUCTION.match(line):
                current[fields[1]] = Instruction(*fields.groups())

    def run(self, assumed_trips: Sequence[int] = ()) -> Run:
        """Every step. Both sides of a conditional are counted.

        Args:
            assumed_trips: for the loops whose length depends on data, from the outermost inwards.
        """
        steps = list(self._walk(self._entry, 1, tuple(assumed_trips)))
        loops = [step for step in steps if step.instruction.opcode == "while"]
        others = [step for step in steps if step.instruction.opcode != "while"]
        return Run(others, sum(loop.runs for loop in loops))

    def _walk(self, computation: str, runs: int, assumed: tuple[int, ...]) -> Iterator[Step]:
        for instruction in self._computations[computation].values():
            if instruction.opcode == "while":
                trips, inner = self._trips(instruction), assumed
                if trips is None:
                    if not assumed:
                        raise ValueError(f"The trips of {instruction.name} depend on the data.")
                    trips, inner = assumed[0], assumed[1:]
                yield Step(instruction, (), 0, runs * trips)
                for body in self._called(instruction):
                    yield from self._walk(body, runs * trips, inner)
            elif instruction.opcode in ("call", "conditional"):
                for body in self._called(instruction):
                    yield from self._walk(body, runs, assumed)
            elif instruction.opcode not in _FREE and instruction.target not in _FREE_CALLS:
                fused = tuple(self._fused(instruction))
                yield Step(instruction, fused, self._written(computation, instruction), runs)

    def _written(self, computation: str, instruction: Instruction) -> int:
        """The bytes of its results, or of the slices that it updates in place."""
        neighbours = self._computations[computation]
        if instruction.opcode == "dynamic-update-slice":
            return neighbours[instruction.operands[1]].result_bytes
        if instruction.opcode in ("tuple", "bitcast"):
            parts = (neighbours[name] for name in instruction.operands)
            return sum(self._written(computation, part) for part in parts)
        if instruction.opcode == "fusion":
            body = self._called(instruction)[0]
            return self._written(body, list(self._computations[body].values())[-1])
        return instruction.result_bytes

    def _called(self, instruction: Instruction) -> list[str]:
        attributes = instruction.details.partition(")")[2]
        return [
            name for name in re.findall(r"%([\w.-]+)", attributes) if name in self._computations
        ]

    def _fused(self, instruction: Instruction) -> Iterator[Instruction]:
        for computation in self._called(instruction):
            for part in self._computations[computation].values():
                yield part
                yield from self._fused(part)

    def _trips(self, loop: Instruction) -> int | None:
        """What the GPU compiler has noted, or else the bound of a test `counter < constant`."""
        if known := loop.attribute(r'"known_trip_count":\{"n":"(\d+)"'):
            return int(known)
        condition = self._computations[loop.attribute(r"condition=%([\w.-]+)") or ""]
        test = list(condition.values())[-1]
        if test.opcode != "compare" or "direction=LT" not in test.details:
            return None
        bound = condition[test.operands[1]]
        return int(bound.details.partition(")")[0]) if bound.opcode == "constant" else None


def _sorts(call: Instruction) -> bool:
    return "sort" in call.target.lower()  # As CUB's radix sort does on a GPU.


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(int(number) for number in text.split(",") if number)


def _bytes(dtype: str, shape: str) -> int:
    bits = 8 if dtype == "pred" else int(re.sub(r"\D", "", dtype))
    return math.prod(_numbers(shape)) * bits // 8

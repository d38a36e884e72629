"""Reads a compiled TPU program's text: the steps it takes, and how often.

The compiler writes an estimate of cycles next to most instructions, but adds up nothing, and its
`cost_analysis` counts the body of a loop once. Here each instruction is weighted by the trips of
the loops around it.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence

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
        return sum(_bytes(*array) for array in arrays)


@dataclasses.dataclass(frozen=True)
class Step:
    """An instruction that the chip runs as one, with those fused into it."""

    instruction: Instruction
    fused: tuple[Instruction, ...]
    written_bytes: int
    runs: int
    in_loop: bool

    @property
    def estimated_cycles(self) -> int | None:
        """The compiler's figure for one run, if it gives one."""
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
        lengths = (
            sort.shape[int(sort.attribute(r"dimensions=\{(\d+)\}") or 0)]
            for sort in self.parts("sort")
        )
        return max(lengths, default=0)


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

    def steps(self, assumed_trips: Sequence[int] = ()) -> list[Step]:
        """Every step. Both sides of a conditional are counted.

        Args:
            assumed_trips: for the loops whose length depends on data, from the outermost inwards.
        """
        return list(self._walk(self._entry, 1, False, tuple(assumed_trips)))

    def _walk(
        self, computation: str, runs: int, in_loop: bool, assumed: tuple[int, ...]
    ) -> Iterator[Step]:
        for instruction in self._computations[computation].values():
            if instruction.opcode == "while":
                trips, inner = self._trips(instruction), assumed
                if trips is None:
                    if not assumed:
                        raise ValueError(f"Loop {instruction.name} needs an assumed trip count.")
                    trips, inner = assumed[0], assumed[1:]
                for body in self._called(instruction):
                    yield from self._walk(body, runs * trips, True, inner)
            elif instruction.opcode in ("call", "conditional"):
                for body in self._called(instruction):
                    yield from self._walk(body, runs, in_loop, assumed)
            elif not _is_free(instruction):
                written = instruction
                if instruction.opcode == "dynamic-update-slice":  # It works in place.
                    written = self._computations[computation][instruction.operands[1]]
                fused = tuple(self._fused(instruction))
                yield Step(instruction, fused, written.result_bytes, runs, in_loop)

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
        """The bound of a loop whose test is `counter < constant`. JAX counts from 0 by ones."""
        condition = self._computations[loop.attribute(r"condition=%([\w.-]+)") or ""]
        test = list(condition.values())[-1]
        if test.opcode != "compare" or "direction=LT" not in test.details:
            return None
        bound = condition[test.operands[1]]
        return int(bound.details.partition(")")[0]) if bound.opcode == "constant" else None


def _is_free(instruction: Instruction) -> bool:
    target = instruction.attribute(r'custom_call_target="(\w+)"')
    return instruction.opcode in _FREE or target in _FREE_CALLS


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(int(number) for number in text.split(",") if number)


def _bytes(dtype: str, shape: str) -> int:
    bits = 8 if dtype == "pred" else int(re.sub(r"\D", "", dtype))
    return math.prod(_numbers(shape)) * bits // 8

"""Trellis-coded quantisation by Viterbi's algorithm. See native/quantize/trellis.cc."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import limits
from sh_jax.checks import Array
from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.planes import CodeFormat, Planes
from sh_jax.kernels.xla import dispatch, host

Bits = TypeVar("Bits", int, jax.Array)

_STATES = 8


class Encoded(NamedTuple):
    """Codes, and the products of what they decode to. Those with anchors need anchors."""

    codes: np.ndarray  # (count, bytes) uint8
    alignments: np.ndarray  # (count,): with the coordinates that were coded.
    anchor_dots: np.ndarray | None = None  # (count,): with another vector for each row.
    leading_anchor_dots: np.ndarray | None = None  # (count,): the same, by the leading planes.


@dataclasses.dataclass(frozen=True, eq=False)
class Trellis(Immutable):
    """The levels of each coordinate, and where their bits lie in a code.

    Level j of a coordinate of depth B is `(j - 2^B + 1/2) * step`, for j below 2^(B+1). A code
    stores j >> 1. The lowest stored bits of all coordinates lie in one run, and their order there
    is the order of the trellis.
    """

    code_bytes: int
    depths: np.ndarray  # (coordinates,) int32
    steps: np.ndarray  # (coordinates,) float32
    plane_coordinates: np.ndarray  # (stored bits,) int32: whose bit each one is...
    plane_places: np.ndarray  # (stored bits,) int32: ...and which, from the lowest.
    leading_weights: np.ndarray  # (leading planes,) float32

    @lazy
    def path(self) -> np.ndarray:
        """The coordinates in the order of the trellis."""
        return self.plane_coordinates[self.plane_places == 0]

    @lazy
    def code_format(self) -> CodeFormat:
        """How to read these codes."""
        stored_weights = np.ldexp(self.steps[self.plane_coordinates], self.plane_places)
        whole = Planes(
            np.concatenate([self.plane_coordinates, self.path]),
            np.concatenate([stored_weights, self.steps[self.path] / 2]),
        )
        return CodeFormat(
            code_bytes=self.code_bytes,
            leading=Planes(
                self.plane_coordinates[: len(self.leading_weights)], self.leading_weights
            ),
            whole=whole,
            first_low_bit=int(np.argmin(self.plane_places)),
            free_bits=len(self.path),
        )

    def encode(self, x: np.ndarray, anchors: np.ndarray | None) -> Encoded:
        """The codes nearest to (count, coordinates) float32 rows."""
        if not dispatch.use_native():
            return self._encode_by_xla(x, anchors)
        count, dim = x.shape
        encoded = Encoded(
            codes=np.empty((count, self.code_bytes), np.uint8),
            alignments=np.empty(count, np.float32),
            anchor_dots=None if anchors is None else np.empty(count, np.float32),
            leading_anchor_dots=None if anchors is None else np.empty(count, np.float32),
        )
        problem = native.Encoding(
            x=native.address(x, np.float32),
            anchors=native.address(anchors, np.float32),
            depths=native.address(self.depths, np.int32),
            steps=native.address(self.steps, np.float32),
            path=native.address(self.path, np.int32),
            coordinates=native.address(self.plane_coordinates, np.int32),
            places=native.address(self.plane_places, np.int32),
            leading=self.code_format.leading.struct,
            count=count,
            dim=dim,
            bits=len(self.plane_places),
            code_bytes=self.code_bytes,
            codes=native.address(encoded.codes, np.uint8),
            alignments=native.address(encoded.alignments, np.float32),
            anchor_dots=native.address(encoded.anchor_dots, np.float32),
            leading_anchor_dots=native.address(encoded.leading_anchor_dots, np.float32),
        )
        native.run("encode_trellis", problem)
        return encoded

    def _encode_by_xla(self, x: np.ndarray, anchors: np.ndarray | None) -> Encoded:
        dispatch.check_not_forked()
        levels = np.empty(x.shape, np.int16)
        size = host.block_rows(len(x), limits.chunk_rows(x.shape[1]))
        for start in range(0, len(x), size):
            block = x[start : start + size, self.path]
            found = viterbi(
                host.pad_rows(block, size), self.depths[self.path], self.steps[self.path]
            )
            levels[start : start + size, self.path] = np.asarray(found)[: len(block)]
        bits = (levels[:, self.plane_coordinates] >> (self.plane_places + 1) & 1).astype(np.int8)
        packed = np.packbits(bits, axis=1)
        codes = np.zeros((len(x), self.code_bytes), np.uint8)
        codes[:, : packed.shape[1]] = packed
        decoded = (levels - (2**self.depths - 0.5).astype(np.float32)) * self.steps
        alignments = np.einsum("ij,ij->i", decoded, x)
        if anchors is None:
            return Encoded(codes, alignments)
        leading = self.code_format.leading
        leading_signs = 2 * bits[:, : len(leading)] - 1
        return Encoded(
            codes,
            alignments,
            anchor_dots=np.einsum("ij,ij->i", decoded, anchors),
            leading_anchor_dots=np.einsum("ij,ij->i", leading_signs, leading.weigh(anchors)),
        )


@jax.jit
def viterbi(x: Array, depths: Array, steps: Array) -> jax.Array:
    """The XLA body: (count, length) rows in the order of the trellis -> their int32 levels.

    States lie along a leading axis and rows along the last, so nothing is gathered.
    """
    rounds = (1 << (depths - 1)).astype(jnp.float32)[:, None]
    positions = x.T / steps[:, None] + (2 * rounds - 0.5)

    def advance(totals: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        position, count_of_rounds, size = step
        errors = [
            jnp.square((position - _nearest_level(position, subset, count_of_rounds)) * size)
            for subset in range(4)
        ]
        by_zero, by_one = (
            jnp.stack(
                [
                    totals[state >> 1 | oldest << 2] + errors[_subset(state, oldest)]
                    for state in range(_STATES)
                ]
            )
            for oldest in (0, 1)
        )
        flags = (by_one < by_zero).astype(jnp.int32)
        decisions = sum(flags[state] << state for state in range(_STATES))
        totals = jnp.minimum(by_zero, by_one)
        return totals - totals[0], jnp.asarray(decisions)

    def retreat(state: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        position, count_of_rounds, decisions = step
        oldest = jnp.asarray(decisions) >> state & 1
        level = _nearest_level(position, _subset(state, oldest), count_of_rounds)
        return state >> 1 | oldest << 2, level.astype(jnp.int32)

    start = jnp.full((_STATES, len(x)), jnp.inf, jnp.float32).at[0].set(0)
    totals, decisions = jax.lax.scan(advance, start, (positions, rounds, steps))
    end = jnp.argmin(totals, axis=0).astype(jnp.int32)
    _, levels = jax.lax.scan(retreat, end, (positions, rounds, decisions), reverse=True)
    return levels.T


def _subset(state: Bits, oldest: Bits) -> Bits:
    """The subset on the way into `state`, when the bit that left it was `oldest`."""
    return ((state ^ state >> 1 ^ oldest) & 1) << 1 | state >> 2


def _nearest_level(position: Array, subset: int | jax.Array, rounds: Array) -> jax.Array:
    """The levels of a subset are `subset + 4 * round`, for each of `rounds` rounds."""
    return 4 * jnp.round(jnp.clip((position - subset) / 4, 0, rounds - 1)) + subset

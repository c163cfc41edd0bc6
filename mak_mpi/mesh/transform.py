"""What every distributed FFT offers.

The ranks form a grid of rows and columns, which share out the mesh's first two axes. A rank's *block* of the mesh is
thus a *pencil*, whole along the last axis, or a *slab* if the grid has one column. Its block of the modes is another
one. A rank that the grid has no use for has empty blocks.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

Block = tuple[slice, ...]


class RankGrid(NamedTuple):
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns


def stored_planes(length: int) -> int:
    """How many planes of modes are kept along a last axis of this length. The others are their conjugates."""
    return length // 2 + 1


def block_shape(block: Block) -> tuple[int, ...]:
    return tuple(int(run.stop - run.start) for run in block)


def as_reals(modes: np.ndarray) -> np.ndarray:
    """The same memory, with real and imaginary parts taking turns along the last axis."""
    return modes.view(modes.real.dtype)


def free_with(owner: object, free: Callable[[], None]) -> None:
    """MPI has few communicators to give, so each is freed when its owner goes. At exit, MPI may have ended."""
    finalizer = weakref.finalize(owner, free)
    finalizer.atexit = False


@dataclass(frozen=True, eq=False)
class AxisFactors:
    """Real factors along one whole axis: for each mode before a backward transform, and for each node after it."""

    on_modes: np.ndarray | float = 1.0
    on_nodes: np.ndarray | float = 1.0


UNCHANGED = AxisFactors()


class Term(NamedTuple):
    """A backward transform, with factors along each axis."""

    x: AxisFactors = UNCHANGED
    y: AxisFactors = UNCHANGED
    z: AxisFactors = UNCHANGED


PLAIN = (Term(),)


class Transform(Protocol):
    """Both methods are collective."""

    real_block: Block
    fourier_block: Block

    def forward(self, values: np.ndarray) -> np.ndarray:
        """It divides by the number of voxels, so that mode 0 is the mean."""

    def backward(self, modes: np.ndarray, terms: Sequence[Term] = PLAIN, overwrite: bool = False) -> np.ndarray:
        """The sum of the terms. Those that hold the same object for x, or for z, may share that axis's work.

        With `overwrite`, the modes may be lost, and the result may take their memory.
        """

"""The default FFT: FFTW's transforms of lines between mpi4py-fft's pencils, an axis at a time.

Each stage works through the block in *pieces* that fit the processor's cache. That is faster than a transform of the
whole block, factors cost next to nothing on the way, and no buffer of a block's size is kept.

    nodes  --along z--  exchange in the grid's row  --along y--  exchange in its column  --along x--  modes
           |_______________ a few planes of equal x ___________|                         |_ of equal y _|
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import scaling
from mak_mpi.mesh.column_exchange import ColumnExchange, Strip, WholeAlongY
from mak_mpi.mesh.transform import (
    PLAIN,
    AxisFactors,
    Block,
    RankGrid,
    Term,
    as_reals,
    block_shape,
    free_with,
    stored_planes,
)
from mak_mpi.parallel.collective import Comm

PIECE_BYTES = 1 << 19
X, Y, Z = range(3)


def _planes_per_piece(planes: int, plane_bytes: float) -> int:
    """A divisor of `planes`, so that one plan serves every piece."""
    most = max(1, int(PIECE_BYTES / plane_bytes))
    return max(count for count in range(1, min(most, planes) + 1) if planes % count == 0)


def _pieces(planes: int, planes_per_piece: int) -> Iterator[slice]:
    for start in range(0, planes, planes_per_piece):
        yield slice(start, start + planes_per_piece)


def _block_of(pencil: Any) -> Block:
    runs = zip(pencil.substart, pencil.subshape, strict=True)
    return tuple(slice(start, start + length) for start, length in runs)


class _Scaling:
    """Factors along one axis, for arrays of reals."""

    def __init__(self, factors: np.ndarray, axis: int) -> None:
        self._factors = factors
        self._axis = axis
        self._changes_nothing = bool(np.all(factors == 1))

    def apply(self, source: np.ndarray, target: np.ndarray, adds: bool = False) -> None:
        """Set the target to the source times the factors, or add that. The two may be the same."""
        if adds or not self._changes_nothing:
            scaling.scale(target, source, self._factors, self._axis, adds)
        elif target is not source:
            target[...] = source

    def apply_to_strips(self, strips: list[Strip], piece: slice, target: np.ndarray) -> None:
        """For factors along y. Set the target to this piece of all strips, times the factors."""
        for strip in strips:
            scaling.scale(target[:, strip.y], strip.reals[piece], self._factors[strip.y], self._axis)


class _Scalings(NamedTuple):
    on_modes: _Scaling
    on_nodes: _Scaling


class _TermAfterX(NamedTuple):
    """What is left of a term once its transform along x is done."""

    strips: list[Strip]
    y: _Scalings


class _Stage:
    """The transforms along one axis, between two buffers for a piece. Each may destroy the buffer that it reads."""

    def __init__(self, nodes: np.ndarray, axis: int) -> None:
        from mpi4py_fft import fftw

        # A measured plan takes longer to make than the few transforms that we run on it.
        options = {"axes": (axis,), "flags": (fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT)}
        self.nodes = nodes
        is_real = np.isrealobj(nodes)
        plan_forward = fftw.rfftn if is_real else fftw.fftn
        plan_backward = fftw.irfftn if is_real else fftw.ifftn
        self.forward = plan_forward(self.nodes, **options)
        self.modes = self.forward.output_array
        self.backward = plan_backward(self.modes, s=(nodes.shape[axis],), output_array=self.nodes, **options)
        self.node_reals = as_reals(self.nodes)
        self.mode_reals = as_reals(self.modes)


class StagedFft:
    """A Transform by mpi4py-fft."""

    module = "mpi4py_fft"

    @staticmethod
    def can_share(length: int, parts: int) -> bool:
        """Whether an axis of this length can be shared among so many ranks."""
        return parts <= length

    def __init__(self, comm: Comm, shape: tuple[int, ...], grid: RankGrid, dtype: np.dtype) -> None:
        from mpi4py_fft.fftw import aligned
        from mpi4py_fft.pencil import Pencil, Subcomm

        self._shape = shape
        self._grid = grid
        self._real_type = dtype
        self._complex_type = np.result_type(dtype, np.complex64)
        nx, ny, nz = shape
        modes_shape = (nx, ny, stored_planes(nz))
        sharing = Subcomm(comm, [grid.rows, grid.columns, 1])
        free_with(self, sharing.destroy)

        # Each layout is named after the axis that it holds whole.
        whole_y = Pencil(sharing, modes_shape, Z).pencil(Y)
        whole_x = whole_y.pencil(X)
        self.real_block = _block_of(Pencil(sharing, shape, Z))
        self.fourier_block = _block_of(whole_x)
        own_nx = whole_y.subshape[X]
        _, own_ny, own_nz = whole_x.subshape
        self._column_exchange = ColumnExchange(sharing[X], own_nx, self.fourier_block[Y], own_nz, self._complex_type)

        # The ranks of a row must agree on their pieces. They take larger ones, so that their messages stay long.
        item_bytes = self._complex_type.itemsize
        self._x_planes = _planes_per_piece(own_nx, item_bytes * ny * stored_planes(nz) / grid.columns**2)
        piece_whole_z = Pencil([MPI.COMM_SELF, *sharing[1:]], (self._x_planes, *modes_shape[1:]), Z)
        piece_whole_y = piece_whole_z.pencil(Y)
        self._row_exchange = piece_whole_z.transfer(piece_whole_y, self._complex_type)
        free_with(self, self._row_exchange.destroy)

        self._y_planes = _planes_per_piece(own_ny, item_bytes * nx * own_nz)
        self._along_x = _Stage(aligned((nx, self._y_planes, own_nz), dtype=self._complex_type), X)
        self._along_z = _Stage(aligned((*piece_whole_z.subshape[:Z], nz), dtype=dtype), Z)
        if grid.columns == 1:
            self._along_y = _Stage(self._along_z.modes, Y)
        else:
            self._along_y = _Stage(aligned(piece_whole_y.subshape, dtype=self._complex_type), Y)

    def _scaling(self, factors: np.ndarray | float, axis: int) -> _Scaling:
        return _Scaling(np.full(self._shape[axis], factors, self._real_type), axis)

    def _scalings(self, factors: AxisFactors, axis: int) -> _Scalings:
        on_nodes = self._scaling(factors.on_nodes, axis)
        if axis != Z:
            return _Scalings(self._scaling(factors.on_modes, axis), on_nodes)
        on_all_modes = np.full(stored_planes(self._shape[Z]), factors.on_modes, self._real_type)
        on_both_parts = np.repeat(on_all_modes[self.fourier_block[Z]], 2)
        return _Scalings(_Scaling(on_both_parts, Z), on_nodes)

    def _forward_along_z_and_y(self, values: np.ndarray) -> WholeAlongY:
        along_y = self._along_y
        along_z = self._along_z
        whole_y = self._column_exchange.empty_whole_y()
        for piece in _pieces(len(values), self._x_planes):
            along_z.nodes[...] = values[piece]
            along_z.forward()
            if self._grid.columns > 1:
                self._row_exchange.forward(along_z.modes, along_y.nodes)
            along_y.forward()
            for strip in whole_y.strips:
                strip.reals[piece] = along_y.mode_reals[:, strip.y]
        return whole_y

    def forward(self, values: np.ndarray) -> np.ndarray:
        modes = self._column_exchange.to_whole_x(self._forward_along_z_and_y(values))
        along_x = self._along_x
        reals = as_reals(modes)
        normalisation = self._scaling(1 / math.prod(self._shape), X)
        for piece in _pieces(modes.shape[Y], self._y_planes):
            along_x.node_reals[...] = reals[:, piece]
            along_x.forward()
            normalisation.apply(along_x.mode_reals, reals[:, piece])
        return modes

    def _backward_along_x(self, modes: np.ndarray, factors: AxisFactors, overwrite: bool) -> np.ndarray:
        along_x = self._along_x
        on_modes, on_nodes = self._scalings(factors, X)
        whole_x = modes if overwrite else np.empty_like(modes)
        source = as_reals(modes)
        target = as_reals(whole_x)
        for piece in _pieces(modes.shape[Y], self._y_planes):
            on_modes.apply(source[:, piece], along_x.mode_reals)
            along_x.backward()
            on_nodes.apply(along_x.node_reals, target[:, piece])
        return whole_x

    def _backward_along_y_and_z(self, terms: list[_TermAfterX], on_z_modes: _Scaling, piece: slice) -> np.ndarray:
        """The sum of terms that have the same factors along z, in a buffer."""
        along_y = self._along_y
        along_z = self._along_z
        total = along_y.node_reals if len(terms) == 1 else np.empty_like(along_y.node_reals)
        for number, term in enumerate(terms):
            term.y.on_modes.apply_to_strips(term.strips, piece, along_y.mode_reals)
            along_y.backward()
            term.y.on_nodes.apply(along_y.node_reals, total, adds=number > 0)
        on_z_modes.apply(total, along_y.node_reals)
        if self._grid.columns > 1:
            self._row_exchange.backward(along_y.nodes, along_z.modes)
        along_z.backward()
        return along_z.nodes

    def _block_over(self, spent: np.ndarray) -> np.ndarray:
        """An empty block, in the memory of `spent` if it fits. Writing its planes in order then harms no later one."""
        shape = block_shape(self.real_block)
        size = math.prod(shape)
        if size > spent.size:
            return np.empty(shape, self._real_type)
        return spent.reshape(-1)[:size].reshape(shape)

    def backward(self, modes: np.ndarray, terms: Sequence[Term] = PLAIN, overwrite: bool = False) -> np.ndarray:
        modes = np.ascontiguousarray(modes, self._complex_type)
        *earlier_x, last_x = dict.fromkeys(term.x for term in terms)
        to_whole_y = self._column_exchange.to_whole_y
        after_x = {x: to_whole_y(self._backward_along_x(modes, x, overwrite=False)) for x in earlier_x}
        last_whole_x = self._backward_along_x(modes, last_x, overwrite)
        after_x[last_x] = to_whole_y(last_whole_x)
        terms_by_z = defaultdict(list)
        for term in terms:
            terms_by_z[term.z].append(_TermAfterX(after_x[term.x].strips, self._scalings(term.y, Y)))
        groups = [(self._scalings(factors, Z), members) for factors, members in terms_by_z.items()]

        values = self._block_over(as_reals(last_whole_x))
        for piece in _pieces(len(values), self._x_planes):
            own_values = values[piece]
            total = own_values if len(groups) == 1 else np.empty_like(own_values)
            for number, (z, members) in enumerate(groups):
                summed = self._backward_along_y_and_z(members, z.on_modes, piece)
                z.on_nodes.apply(summed, total, adds=number > 0)
            if total is not own_values:
                own_values[...] = total
        return values

"""Optimal transport from a uniform periodic box to weighted points."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.report import Timings, log
from mak_mpi.parallel.rows import return_to_root
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian
from mak_mpi.transport.newton import Counts, Newton
from mak_mpi.transport.petsc import require_capacity, start_petsc

DEFAULT_TOLERANCE = 1e-3


@dataclass
class Transport:
    """One row per input row. Cell i holds the q where |x_i - q|^2 / 2 - psi_i is least, periodic images included.

    displacement: the position minus its cell's centroid, not wrapped.
    volume: rows that coincide share one cell, and its volume in proportion to their masses.
    statistics: counts of steps, diagrams, iterations, ghosts and traffic, the same on every rank.
    """

    psi: np.ndarray
    volume: np.ndarray
    displacement: np.ndarray
    max_volume_error: float
    statistics: dict[str, Any]


class Progress(Protocol):
    """Somewhere to keep psi between runs. Both methods are collective, and `save` may raise to stop the solve."""

    def load(self, starts: np.ndarray) -> tuple[np.ndarray, dict[str, int]] | None: ...

    def save(self, psi: np.ndarray, counts: dict[str, int], solved: bool) -> None: ...


def require_tolerance(tol: float) -> None:
    require_number("the tolerance", tol, least=1e-13, most=0.5)


def merge_distance(boxsize: np.ndarray, count: int, tol: float) -> float:
    """Between closer points, the rounding of psi would move the facet by more than the tolerance allows."""
    return (boxsize.prod() / count) ** (1 / 3) * float(np.clip(1e-12 / tol, 1e-9, 1e-6))


class Problem:
    """Checked points, decomposed and ready to solve. Collective."""

    def __init__(
        self, positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, tol: float, comm: Comm, clock: Timings
    ) -> None:
        self._comm, self._masses, self._tol, self._timings = comm, masses, tol, clock
        self._channel = channel_of(comm)
        self._sent_before = self._channel.bytes_sent, self._channel.messages_sent
        self._rows = comm.allreduce(len(positions))
        with clock.phase("starting PETSc"):
            start_petsc(comm)
        require_capacity(self._rows, comm.size)
        with clock.phase("decomposition"):
            self._layout = Decomposition(positions, masses, box, comm, merge_distance(box, self._rows, tol))
            self.diagram = Diagram(self._layout)
        self._layout.sites = self._layout.sites[:, :0].copy()  # the diagram has its own copy
        self._target = self._layout.masses / comm.allreduce(self._layout.masses.sum()) * box.prod()

    def restore(self, psi: np.ndarray) -> None:
        """Rebuild the cells from a solution's psi, given for each row."""
        with self._timings.phase("first diagram"):
            if not self.diagram.update(self._layout.to_sites(psi)):
                raise InputError("the stored psi leaves a cell empty: it is not from these points. Solve afresh.")
        error = self._comm.allreduce(np.abs(self.diagram.volume / self._target - 1).max(initial=0), MPI.MAX)
        if error > 1.05 * self._tol:
            raise InputError(f"the stored psi misses the volumes by {error:.1e}: the result is damaged. Solve afresh.")

    def solve(self, petsc_options: Mapping[str, Any] | None = None, progress: Progress | None = None) -> Transport:
        comm, layout, diagram = self._comm, self._layout, self.diagram
        if merged := self._rows - layout.site_count:
            log(comm, f"{merged} of the {self._rows} points coincide with another, and share its cell")
        psi, earlier = (progress and progress.load(layout.starts)) or (None, {})
        counts = Counts(**earlier)
        hessian = Hessian(diagram, self._timings, petsc_options or {})
        newton = Newton(diagram, hessian, self._target, counts, self._timings)
        newton.start(psi)

        def save(solved: bool = False) -> None:
            if progress:
                progress.save(diagram.psi, asdict(counts), solved)

        with self._timings.phase("Newton vectors"):
            newton.run(self._tol, save)
        save(solved=True)
        statistics = {
            **asdict(counts),
            "linear_iterations": hessian.iterations,
            "coincident_points": merged,
            "ghost_fraction": comm.allreduce(len(diagram.ghosts)) / layout.site_count,
            "load_imbalance": float(np.diff(layout.starts).max() * comm.size / layout.site_count),
            "bytes_sent": comm.allreduce(self._channel.bytes_sent - self._sent_before[0]),
            "messages_sent": comm.allreduce(self._channel.messages_sent - self._sent_before[1]),
        }
        with self._timings.phase("decomposition"):
            volume = layout.to_rows(diagram.volume / layout.masses) * (1 if self._masses is None else self._masses)
            displacement = layout.to_rows(-diagram.centroid)
            return Transport(layout.to_rows(diagram.psi), volume, displacement, newton.worst_error(), statistics)


def solve_transport(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    masses: ArrayLike | None = None,
    tol: float = DEFAULT_TOLERANCE,
    petsc_options: Mapping[str, Any] | None = None,
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> Transport:
    """Collective. Give each of the (N, 3) points a Laguerre cell whose volume is its share of the mass, within `tol`.

    Each rank passes its own rows and gets theirs back; with `mpiroot`, that rank passes and gets them all.
    With `check_box`, points that do not fill the box once give an InputWarning.
    """
    require_tolerance(tol)
    comm = comm_or_world(mpicomm)
    points, weights, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box, any_unit=True)
    result = Problem(points, weights, box, tol, comm, Timings()).solve(petsc_options)
    result.psi, result.volume, result.displacement = (
        return_to_root(rows, comm, mpiroot) for rows in (result.psi, result.volume, result.displacement)
    )
    return result

"""Optimal transport from a uniform periodic box to weighted points."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import return_freed_memory
from mak_mpi.parallel.report import Timings, log
from mak_mpi.parallel.rows import return_to_root
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian
from mak_mpi.transport.newton import Counts, Newton
from mak_mpi.transport.petsc import require_capacity, start_petsc

DEFAULT_TOLERANCE = 1e-3
FINEST_TOLERANCE = 1e-13
COARSEST_TOLERANCE = 0.5
RESTORED_SLACK = 1.05  # times the tolerance, for the cells of a stored psi

# In mean spacings. Rounding psi moves the facet between two points by about the first over their distance.
PSI_ROUNDING = 1e-12
SHORTEST_MERGE_DISTANCE = 1e-9
LONGEST_MERGE_DISTANCE = 1e-6


@dataclass
class Transport:
    """The result of `solve_transport`: a cell for each point, which is where that point's mass came from.

    The cell of the point x_i holds the places q for which `|x_i - q|^2 / 2 - psi_i` is less than for any other point,
    periodic images included. Each array has one row for each of the N points that this rank passed in, in their order.
    Lengths are in the positions' unit.

    Attributes
    ----------
    psi : numpy.ndarray of shape (N,)
        The numbers that define the cells, in a length squared. Adding a constant to all of them changes nothing.
    volume : numpy.ndarray of shape (N,)
        The cells' volumes. Points that coincide have one cell, and share its volume in proportion to their masses.
    displacement : numpy.ndarray of shape (N, 3)
        Each position minus the centroid of its cell. It is not wrapped into the box.
    max_volume_error : float
        The largest relative error of any cell's volume, on any rank.
    statistics : dict
        Figures for the whole solve, the same on every rank. `newton_steps`, `diagrams` (builds of all cells),
        `local_updates` (builds of a few) and `linear_iterations` count the work. `coincident_points` counts the points
        that share another's cell. `ghost_fraction` is the number of copies that ranks hold of each other's points,
        per point, and `load_imbalance` is the fullest rank's number of points over the mean. `bytes_sent` and
        `messages_sent` count the traffic outside PETSc.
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


@dataclass(frozen=True)
class Guidance:
    """For points that fill the box nearly uniformly, but for a clustered region. Their root steps are balanced.

    Attributes
    ----------
    psi
        A guess for each row, or None.
    bounds_rms
        Whether the tolerance is for the root mean square of ln(V / m), in place of the worst cell's error.
    """

    psi: np.ndarray | None
    bounds_rms: bool


def require_tolerance(tol: float) -> None:
    require_number("the tolerance", tol, least=FINEST_TOLERANCE, most=COARSEST_TOLERANCE)


def merge_distance(boxsize: np.ndarray, count: int, tol: float) -> float:
    """Between closer points, the rounding of psi would move the facet by more than the tolerance allows."""
    spacing = (boxsize.prod() / count) ** (1 / 3)
    return spacing * float(np.clip(PSI_ROUNDING / tol, SHORTEST_MERGE_DISTANCE, LONGEST_MERGE_DISTANCE))


class Problem:
    """Checked points, decomposed and ready to solve. Making one is collective, like its methods.

    After `solve` or `restore`, `diagram` holds the solution's cells.
    """

    def __init__(
        self, positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, tol: float, comm: Comm, clock: Timings
    ) -> None:
        self._comm = comm
        self._masses = masses
        self._tol = tol
        self._timings = clock
        self._channel = channel_of(comm)
        self._bytes_before = self._channel.bytes_sent
        self._messages_before = self._channel.messages_sent
        self._row_count = comm.allreduce(len(positions))
        with clock.phase("starting PETSc"):
            start_petsc(comm)
        require_capacity(self._row_count, comm.size)
        with clock.phase("decomposition"):
            distance = merge_distance(box, self._row_count, tol)
            self._decomposition = Decomposition(positions, masses, box, comm, distance)
            self.diagram = Diagram(self._decomposition)
        site_masses = self._decomposition.masses
        total_mass = comm.allreduce(site_masses.sum())
        if masses is None and self._coincident_count == 0:
            self._target = np.broadcast_to(1 / total_mass * box.prod(), len(site_masses))  # which takes no memory
        else:
            self._target = site_masses / total_mass * box.prod()

    @property
    def _coincident_count(self) -> int:
        return self._row_count - self._decomposition.site_count

    def restore(self, psi: np.ndarray) -> None:
        """Rebuild the cells from a solution's psi, given for each row."""
        if self._comm.allreduce(np.count_nonzero(~np.isfinite(psi))):
            raise InputError("the stored psi has values that are not finite. Solve afresh.")
        with self._timings.phase("first diagram"):
            if not self.diagram.update(self._decomposition.to_sites(psi)):
                raise InputError("the stored psi leaves a cell empty: it is not from these points. Solve afresh.")
        error = self.diagram.worst_error(self._target)
        if error > RESTORED_SLACK * self._tol:
            raise InputError(
                f"the stored psi misses the volumes by {error:.1e}: it is not from these points and masses. "
                "Solve afresh."
            )
        self.diagram.require_finite_centroids()

    def _resumed(self, progress: Progress | None) -> tuple[np.ndarray | None, Counts]:
        """The psi that an earlier run has saved, if any, and the work that it took."""
        saved = None if progress is None else progress.load(self._decomposition.starts)
        if saved is None:
            return None, Counts()
        psi, counts = saved
        return psi, Counts(**counts)

    def _statistics(self, counts: Counts, linear_iterations: int) -> dict[str, Any]:
        comm = self._comm
        site_count = self._decomposition.site_count
        most_sites = np.diff(self._decomposition.starts).max()
        return {
            **asdict(counts),
            "linear_iterations": linear_iterations,
            "coincident_points": self._coincident_count,
            "ghost_fraction": comm.allreduce(len(self.diagram.ghosts)) / site_count,
            "load_imbalance": float(most_sites * comm.size / site_count),
            "bytes_sent": comm.allreduce(self._channel.bytes_sent - self._bytes_before),
            "messages_sent": comm.allreduce(self._channel.messages_sent - self._messages_before),
        }

    def _volumes_of_rows(self) -> np.ndarray:
        """Rows that coincide share their cell in proportion to their masses."""
        volume_per_mass = self._decomposition.to_rows(self.diagram.volume / self._decomposition.masses)
        if self._masses is None:
            return volume_per_mass
        return volume_per_mass * self._masses

    def _guessed(self, guidance: Guidance | None) -> np.ndarray | None:
        if guidance is None or guidance.psi is None:
            return None
        return self._decomposition.to_sites(guidance.psi)

    def solve(
        self,
        petsc_options: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
        guidance: Guidance | None = None,
    ) -> Transport:
        """Find the cells. With `progress`, the solve starts from what is saved there, and saves each step.

        With `guidance`, the statistics also hold the `rms_volume_error`, and the cells' `overlap`.
        """
        diagram = self.diagram
        coincident = self._coincident_count
        if coincident > 0:
            log(self._comm, f"{coincident} of the {self._row_count} points coincide with another, and share its cell")
        saved_psi, counts = self._resumed(progress)
        hessian = Hessian(diagram, self._timings, petsc_options or {})
        newton = Newton(diagram, hessian, self._target, counts, self._timings, balanced=guidance is not None)
        bounds_rms = guidance is not None and guidance.bounds_rms
        if bounds_rms:
            diagram.keep_rough_centroids()
        newton.start(saved_psi, self._guessed(guidance))
        del saved_psi

        def save(solved: bool = False) -> None:
            if progress is not None:
                progress.save(diagram.psi, asdict(counts), solved)

        with self._timings.phase("Newton vectors"):
            if bounds_rms:
                newton.run_to_rms(self._tol, after_step=save)
            else:
                newton.run(self._tol, after_step=save)
        diagram.require_finite_centroids()
        save(solved=True)
        return_freed_memory()
        statistics = self._statistics(counts, hessian.iterations)
        if guidance is not None:
            statistics["rms_volume_error"] = newton.rms_error()
            statistics["overlap"] = abs(diagram.excess_volume())
        with self._timings.phase("decomposition"):
            volume = self._volumes_of_rows()
            displacement = self._decomposition.to_rows(diagram.centroid)
            displacement *= -1
            psi = self._decomposition.to_rows(diagram.psi)
            return Transport(psi, volume, displacement, newton.worst_error(), statistics)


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
    """Solve the optimal transport from a uniform periodic box to weighted points. Every rank must call it.

    Each point gets a Laguerre cell whose share of the box's volume is the point's share of the mass. Nothing here is
    cosmological, so any unit of length will do. Each rank passes its own points and gets their rows back, unless
    `mpiroot` is given.

    Parameters
    ----------
    positions : array_like of shape (N, 3), or None
        This rank's points, in any unit of length. They may lie outside the box, and are wrapped into it. Only ranks
        other than `mpiroot` may pass None.
    boxsize : float or array_like of shape (3,)
        The box's side, or its three sides, in the positions' unit. If both carry astropy units, it is converted.
    masses : array_like of shape (N,), optional
        Positive masses in any unit, since only their ratios count. By default all are equal.
    tol : float, default 0.001
        The largest relative error that any cell's volume may have, from 1e-13 to 0.5.
    petsc_options : dict, optional
        PETSc's options for the linear solves of this call alone, such as `{"pc_type": "gamg"}`. By default they use
        conjugate gradients with mak_mpi's own multigrid.
    check_box : bool, default True
        Whether to issue an `InputWarning` if the points do not fill the box once, as with a wrong box or unit.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default it is `MPI.COMM_WORLD`.
    mpiroot : int, optional
        The rank that passes all points and gets all rows, while the others get empty arrays. By default each rank has
        its own.

    Returns
    -------
    Transport
        The psi, the volume and the displacement of each point.

    Raises
    ------
    InputError
        If an argument cannot be used.
    ConvergenceError
        If the solver cannot reach `tol`.
    """
    require_tolerance(tol)
    comm = comm_or_world(mpicomm)
    points = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box, any_unit=True)
    result = Problem(points.positions, points.masses, points.box, tol, comm, Timings()).solve(petsc_options)
    result.psi = return_to_root(result.psi, comm, mpiroot)
    result.volume = return_to_root(result.volume, comm, mpiroot)
    result.displacement = return_to_root(result.displacement, comm, mpiroot)
    return result

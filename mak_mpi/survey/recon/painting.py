"""The first stage: the weights of galaxies and randoms on a mesh.

Points are added a batch at a time. Randoms are not kept, so their number costs no memory.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from mak_mpi._kernels import passes
from mak_mpi.estimators.mass_proxy import proxy_scores
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.sizing import fields_bytes
from mak_mpi.parallel.collective import Comm, reduce_array, reduce_number
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points.coverage import improbable_gap
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.recon.radial_weights import RadialWeights
from mak_mpi.survey.recon.sketch import Sketch

MESHES_AT_PEAK = 8.3  # of the standard method, in its iterations; benchmarks/survey_memory.py checks it
BYTES_OF_CENSUSES = 55e6  # on each rank, with what comparing them leaves behind


def mesh_bytes(box: SurveyBox, dtype: DTypeLike, comm: Comm, fft: str) -> float:
    """The memory that this rank needs for the standard method."""
    return BYTES_OF_CENSUSES + fields_bytes(MESHES_AT_PEAK, box.nmesh, dtype, comm, fft)


@dataclass
class Painting:
    """The weight of one kind of point at each of this rank's nodes, with totals that are the same on every rank."""

    grid: Grid
    values: np.ndarray = field(init=False)
    count: int = 0  # of the points whose weight is above 0
    weight: float = 0.0
    nearest: float = np.inf
    farthest: float = 0.0
    digest: int = 0  # a hash of the points, whatever their order and their ranks
    _modes: np.ndarray | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.values = self.grid.mesh.zeros()

    def add(self, positions: np.ndarray, weights: np.ndarray, given_weights: np.ndarray | None = None) -> None:
        """Collective. Paint more points, and bring the totals up to date. The digest is of the `given_weights`."""
        comm = self.grid.mesh.comm
        positions = np.asarray(positions, np.float64)
        weights = np.asarray(weights, np.float64)
        self._modes = None
        self.grid.paint(positions, weights, self.values)
        self.count += comm.allreduce(int(np.count_nonzero(weights > 0)))
        self.weight += reduce_number(comm, weights.sum())
        # An outlier that has lost its weight must not stretch the reach.
        nearest, farthest = passes.reach(positions, None if given_weights is None else weights)
        self.nearest = min(self.nearest, reduce_number(comm, nearest, MPI.MIN))
        self.farthest = max(self.farthest, reduce_number(comm, farthest, MPI.MAX))
        digested_weights = weights if given_weights is None else np.asarray(given_weights, np.float64)
        self.digest += comm.allreduce(passes.digest(positions, digested_weights))
        self.digest %= 2**64

    def smoothed(self, radius: float) -> np.ndarray:
        """Collective. After a Gaussian filter. The modes are kept, since each stage has a radius of its own."""
        mesh = self.grid.mesh
        if self._modes is None:
            self._modes = mesh.forward(self.values)
        return mesh.backward_smoothed(self._modes, radius)

    def add_painting(self, other: "Painting", factors: np.ndarray | float) -> None:
        """Collective. Add another's points, with their weights multiplied by these factors at the nodes."""
        self._modes = None
        self.values += other.values * factors
        self.count += other.count
        self.weight = reduce_number(self.grid.mesh.comm, self.values.sum(dtype=np.float64))
        self.nearest = min(self.nearest, other.nearest)
        self.farthest = max(self.farthest, other.farthest)
        self.digest = (3 * self.digest + other.digest) % 2**64  # which tracer has which points matters

    def _with_values(self, values: np.ndarray) -> "Painting":
        changed = copy(self)
        changed.values = values
        changed._modes = None
        return changed

    def without_nodes(self, is_dropped: np.ndarray) -> "Painting":
        """Collective. A copy that has no weight at these of this rank's nodes."""
        rest = self._with_values(np.where(is_dropped, 0, self.values))
        rest.weight = reduce_number(self.grid.mesh.comm, rest.values.sum(dtype=np.float64))
        return rest

    def without_values(self) -> "Painting":
        return self._with_values(np.empty(0))

    def empty_slab(self) -> tuple[str, float] | None:
        """Collective. The first axis along which the points leave more of the box empty than chance, and how much."""
        mesh = self.grid.mesh
        for axis, name in enumerate("xyz"):
            other_axes = tuple({0, 1, 2} - {axis})
            planes = np.zeros(mesh.shape[axis])
            planes[mesh.block[axis]] = self.values.sum(axis=other_axes)
            gap = improbable_gap(reduce_array(mesh.comm, planes), self.count)
            if gap:
                return name, gap
        return None


class PaintedSurvey:
    """Galaxies and randoms on the mesh of a box. Making one, and adding to it, are collective.

    Without randoms, the galaxies fill a periodic box. MAK needs `keep_galaxies`, since each galaxy gets a cell.
    `is_corrected` says that the weights are not the catalogues' own, which are then to be given as well.
    """

    def __init__(
        self,
        box: SurveyBox,
        comm: Comm,
        *,
        keep_galaxies: bool,
        fft: str = DEFAULT_BACKEND,
        dtype: DTypeLike = "f8",
        resampler: str = "cic",
        is_corrected: bool = False,
    ) -> None:
        require_memory(mesh_bytes(box, dtype, comm, fft), comm, "larger voxels or a smaller box")
        self.box = box
        self.grid = Grid(Mesh(box.nmesh, box.size, comm, fft, dtype), box.offset, resampler)
        self.is_corrected = is_corrected
        self._keeps_galaxies = keep_galaxies
        self._start()

    def _start(self) -> None:
        self.galaxies = Painting(self.grid)
        self.randoms: Painting | None = None
        self.galaxy_weights = RadialWeights()
        self.galaxy_sketch: Sketch | None = None  # which only one of several tracers is given
        self._kept_positions: list[np.ndarray] = []
        self._kept_weights: list[np.ndarray] = []
        self._kept_proxy: list[np.ndarray] = []
        self._has_proxy = False
        self._has_scores = False  # in place of its values, as a union has: each tracer has an order of its own

    def emptied(self) -> "PaintedSurvey":
        """One without points on the same mesh, for another tracer."""
        empty = copy(self)
        empty._start()
        return empty

    def add_tracer(
        self, other: "PaintedSurvey", factors: np.ndarray | float, factor_at: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Add another's points, with weights that are multiplied by a factor: at the nodes, and at any positions."""
        self.galaxies.add_painting(other.galaxies, factors)
        if other.randoms is not None:
            self.randoms = self.randoms or Painting(self.grid)
            self.randoms.add_painting(other.randoms, factors * (other.galaxies.weight / other.randoms.weight))
        self.is_corrected |= other.is_corrected
        self.galaxy_weights.add_scaled(other.galaxy_weights, factor_at)
        if self._keeps_galaxies:
            positions, weights = other.kept_galaxies()
            scores = other.proxy_scores()
            self._keep(positions, weights * factor_at(positions), scores)
            self._has_scores = True

    def _keep(self, positions: np.ndarray, weights: np.ndarray, mass_proxy: np.ndarray | None) -> None:
        counted = weights > 0
        self._kept_positions.append(positions[counted])
        self._kept_weights.append(weights[counted])
        missing = np.broadcast_to(np.nan, counted.sum())  # which takes no memory
        self._kept_proxy.append(missing if mass_proxy is None else mass_proxy[counted])
        self._has_proxy |= mass_proxy is not None

    def add_galaxies(
        self,
        positions: np.ndarray,
        weights: np.ndarray,
        given_weights: np.ndarray | None = None,
        mass_proxy: np.ndarray | None = None,
    ) -> None:
        self.galaxies.add(positions, weights, given_weights)
        self.galaxy_weights.add(distance_of(positions), weights, self.grid.mesh.comm)
        if self.galaxy_sketch is not None:
            self.galaxy_sketch = self.galaxy_sketch.with_points(positions)
        if self._keeps_galaxies:
            self._keep(positions, weights, mass_proxy)

    def add_randoms(self, positions: np.ndarray, weights: np.ndarray, given_weights: np.ndarray | None = None) -> None:
        if self.randoms is None:
            self.randoms = Painting(self.grid)
        self.randoms.add(positions, weights, given_weights)

    @property
    def paintings(self) -> dict[str, Painting]:
        """That of the galaxies and, if there is one, that of the randoms."""
        if self.randoms is None:
            return {"galaxies": self.galaxies}
        return {"galaxies": self.galaxies, "randoms": self.randoms}

    @property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest distance of any point."""
        nearest = min(painting.nearest for painting in self.paintings.values())
        farthest = max(painting.farthest for painting in self.paintings.values())
        return nearest, farthest

    def kept_galaxies(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and weights of this rank's galaxies, without those that weigh nothing."""
        return np.concatenate(self._kept_positions), np.concatenate(self._kept_weights)

    def proxy_scores(self) -> np.ndarray | None:
        """Collective. Those of the kept galaxies, if any came with a mass proxy."""
        if not self._has_proxy:
            return None
        if self._has_scores:
            return np.concatenate(self._kept_proxy)
        positions, _ = self.kept_galaxies()
        distances = None if self.randoms is None else distance_of(positions)  # a periodic box has no observer
        return proxy_scores(np.concatenate(self._kept_proxy), positions, distances, self.grid.mesh.comm)

    def drop_nodes(self, is_dropped: np.ndarray) -> None:
        """Collective. Take away all the weight at these of this rank's nodes, and the kept galaxies there."""
        self.galaxies = self.galaxies.without_nodes(is_dropped)
        if self.randoms is not None:
            self.randoms = self.randoms.without_nodes(is_dropped)
        self.is_corrected = True
        if self._keeps_galaxies:
            positions, weights = self.kept_galaxies()
            is_left = self.grid.read([is_dropped.astype(self.grid.mesh.dtype)], positions)[:, 0] < 0.5
            self._kept_positions = [positions[is_left]]
            self._kept_weights = [weights[is_left]]
            self._kept_proxy = [np.concatenate(self._kept_proxy)[is_left]]

    def release(self) -> None:
        """Free the meshes and the galaxies, so that later stages have their memory. The totals stay."""
        self.galaxies = self.galaxies.without_values()
        if self.randoms is not None:
            self.randoms = self.randoms.without_values()
        self._kept_positions = []
        self._kept_weights = []
        self._kept_proxy = []

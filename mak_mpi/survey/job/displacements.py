"""The file of the galaxies' displacements and, on request, their real-space positions and peculiar velocities."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import component_along
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.parallel.collective import Comm
from mak_mpi.points.sky import direction_of, distance_of
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.job.request import SurveyRequest


def linear_motions(
    positions: np.ndarray, displacement: np.ndarray, growth_rate: float, request: SurveyRequest
) -> dict[str, np.ndarray]:
    """The columns that follow from linear theory's v = a H f Psi, for a smooth displacement Psi."""
    flow = displacement * growth_rate
    sight = direction_of(positions)
    radial_flow = component_along(flow, sight)
    scale_factor = 1 / (1 + request.distances.redshift(distance_of(positions)))
    speed_per_length = 100 * scale_factor * Background(request.omega_m).hubble(scale_factor)  # km/s per Mpc/h
    return {
        "real_position": positions - radial_flow[:, None] * sight,
        "velocity": flow * speed_per_length[:, None],
        "radial_velocity": radial_flow * speed_per_length,
    }


def displacements_group(tracer_number: int) -> str:
    """The name of the file's group for a tracer, counted from 0."""
    return f"other_galaxies_{tracer_number}" if tracer_number else "galaxies"


class DisplacementTable:
    """A row for each galaxy, in the order of the files. Each rank keeps the batches that it has read."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._batches: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, tracer_number: int, file_number: int, galaxies: SkyRows, columns: dict[str, np.ndarray]) -> None:
        """`columns` are those that the reconstruction gives, of which one is `shift`. The numbers count from 0."""
        group = displacements_group(tracer_number)
        origin = {
            "file": np.full(len(galaxies.rows), file_number, np.int32),
            "row": galaxies.rows,
            "position": galaxies.positions,
        }
        for name, values in (origin | columns).items():
            self._batches[f"{group}/{name}"].append(values)

    def rms_shift(self) -> float:
        """Collective. The root mean square of the first tracer's galaxies' shifts, in Mpc/h."""
        batches = self._batches["galaxies/shift"]
        squares = self._comm.allreduce(sum(float(np.vdot(shifts, shifts)) for shifts in batches))
        count = self._comm.allreduce(sum(len(shifts) for shifts in batches))
        return (squares / count) ** 0.5

    def save(self, path: Path, frame: str, method: str) -> None:
        """Collective. Write all ranks' batches to one HDF5 file."""
        attributes = {"frame": frame, "method": method}
        write_hdf5(path, "survey displacements", self._comm, True, attributes, self._batches)

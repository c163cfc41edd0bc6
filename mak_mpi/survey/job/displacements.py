"""The galaxies' displacements and, on request, their real-space positions and peculiar velocities."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.parallel.collective import Comm
from mak_mpi.points.sky import direction_of, distance_of
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.classes.standard import IterativeFFTReconstruction
from mak_mpi.survey.job.request import SurveyRequest


class Displacements:
    """Gathers a row for each galaxy, in the files' order. All methods are collective."""

    def __init__(self, reconstruction: IterativeFFTReconstruction, request: SurveyRequest, comm: Comm) -> None:
        self._reconstruction, self._request, self._comm = reconstruction, request, comm
        self._segments: dict[str, list[np.ndarray]] = defaultdict(list)

    def _motions(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """By linear theory, v = a H f times the smoothed displacement."""
        flow = self._reconstruction._smooth_displacement(positions) * self._reconstruction.f
        sight = direction_of(positions)
        along = np.einsum("ij,ij->i", flow, sight)
        scale = 1 / (1 + self._request.data_reading.distances.redshift(distance_of(positions)))
        speed = 100 * scale * Background(self._request.omega_m).hubble(scale)
        return {
            "real_position": positions - along[:, None] * sight,
            "velocity": flow * speed[:, None],
            "radial_velocity": along * speed,
        }

    def add(self, file_number: int, chunk: SkyRows, shifts: np.ndarray) -> None:
        columns = {
            "file": np.full(len(shifts), file_number, np.int32),
            "row": chunk.rows,
            "position": chunk.positions,
            "shift": shifts,
            "displacement": self._reconstruction.read_shifts(chunk.positions, "disp"),
        }
        if self._request.velocities:
            columns |= self._motions(chunk.positions)
        for name, values in columns.items():
            self._segments[f"galaxies/{name}"].append(values)

    def rms_shift(self) -> float:
        shifts = self._segments["galaxies/shift"]
        squares = self._comm.allreduce(sum(float(np.vdot(each, each)) for each in shifts))
        return (squares / self._comm.allreduce(sum(map(len, shifts)))) ** 0.5

    def save(self, path: Path, frame: str) -> None:
        attributes = {"frame": frame, "method": self._request.method}
        write_hdf5(path, "survey displacements", self._comm, True, attributes, self._segments)

"""A reconstruction's result, in memory and in its file."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.box.settings import RedshiftSpace
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.estimators.calibrated.weights import Calibration, as_text, from_document
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.outputs.reading import load_field, open_stored
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, comm_or_world, even_share, fail_together

ROW_DATASETS = ("id", "position", "mass", "psi", "volume", "displacement", "is_dust")


def _versions() -> dict[str, str]:
    loaded = [name for name in ("numpy", "scipy", "h5py", "mpi4py", "petsc4py") if name in sys.modules]
    return {"python": platform.python_version(), **{name: sys.modules[name].__version__ for name in loaded}}


@dataclass
class Reconstruction:
    """Arrays have this rank's input rows, in order, followed by its dust points, if there are any.

    displacement: `position` minus the centroid of the row's cell, not wrapped.
    delta: the density contrast at the output redshift, or None without a mesh.
    statistics: counts of steps, diagrams, ghosts and traffic, and the peak memory of all ranks together.
    timings: rank 0's seconds per phase.
    input: how the command line understood its file, with the source of each fact.
    calibration: the calibrated estimator's weights, or None.
    """

    id: np.ndarray
    position: np.ndarray
    mass: np.ndarray
    psi: np.ndarray
    volume: np.ndarray
    displacement: np.ndarray
    is_dust: np.ndarray
    delta: Field | None
    boxsize: np.ndarray
    max_volume_error: float
    settings: dict[str, Any]
    statistics: dict[str, Any]
    timings: dict[str, float]
    _fingerprint: str
    _comm: Comm
    input: dict[str, str] = field(default_factory=dict)
    calibration: Calibration | None = None

    @property
    def protohalo_position(self) -> np.ndarray:
        """The centroid of each row's cell: where its mass came from."""
        return self.position - self.displacement

    @property
    def real_position(self) -> np.ndarray:
        """Each row's position with the redshift-space distortion taken out."""
        return self.position - self.displacement * (1 - 1 / self._distortion)

    @property
    def _distortion(self) -> np.ndarray:
        return RedshiftSpace(self.settings["growth_rate"], self.settings["los"]).distortion

    def _cells(self) -> Cells:
        return Cells(
            self.position, self.displacement, self.volume, self.is_dust, self.boxsize, self._distortion, self._comm
        )

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Collective. Write the HDF5 file that docs/files.md describes."""
        names = [*ROW_DATASETS[:-1]]
        names += ["is_dust", "protohalo_position"] if self.settings["dust"] else []
        names += ["real_position"] if self.settings["growth_rate"] else []
        tracers = len(self.is_dust) - int(self.is_dust.sum())
        attributes = {
            "box": self.boxsize,
            "max_volume_error": self.max_volume_error,
            "fingerprint": self._fingerprint,
            **{name: self.settings[name] for name in ("tol", "redshift", "omega_m")},
            **self.statistics,
            "settings": json.dumps(self.settings),
            "input": json.dumps(self.input),
            "timings": json.dumps(self.timings),
            "versions": json.dumps(_versions()),
        }
        attributes |= {"calibration": as_text(self.calibration)} if self.calibration else {}
        rows = {f"particles/{name}": np.split(getattr(self, name), [tracers]) for name in names}
        write_hdf5(Path(path), "reconstruction", self._comm, overwrite, attributes, rows, self.delta)


def stored_calibration(attributes: Mapping[str, Any], path: Path) -> Calibration | None:
    return from_document(json.loads(attributes["calibration"]), path) if "calibration" in attributes else None


def read_reconstruction(path: str | PathLike[str], *, mesh: bool = True, mpicomm: Comm | None = None) -> Reconstruction:
    """Collective. Each rank gets an even share of the rows, and of the mesh unless `mesh` is False."""
    comm = comm_or_world(mpicomm)
    require_intact(Path(path), comm)
    with fail_together(comm), open_stored(Path(path), "reconstruction") as file:
        particles, attributes = file["particles"], dict(file.attrs)
        start, stop = even_share(len(particles["psi"]), comm)
        rows = {name: particles[name][start:stop] for name in ROW_DATASETS[:-1]}
        rows["is_dust"] = particles["is_dust"][start:stop] if "is_dust" in particles else np.zeros(stop - start, bool)
        described = {name: json.loads(attributes.pop(name)) for name in ("settings", "timings")}
        described["input"] = json.loads(attributes.pop("input", "{}"))
        described["calibration"] = stored_calibration(attributes, Path(path))
        box, error, identity = (attributes.pop(name) for name in ("box", "max_volume_error", "fingerprint"))
        has_mesh = "mesh/delta" in file
    for name in ("format_version", "kind", "mak_mpi_version", "versions", "tol", "redshift", "omega_m", "calibration"):
        attributes.pop(name, None)
    return Reconstruction(
        **rows,
        **described,
        delta=load_field(Path(path), comm) if mesh and has_mesh else None,
        boxsize=box,
        max_volume_error=float(error),
        statistics=attributes,
        _fingerprint=identity,
        _comm=comm,
    )

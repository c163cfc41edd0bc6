"""A reconstruction's result, in memory and in its file."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import BoxSettings, RedshiftSpace
from mak_mpi.estimators.calibrated.calibration import Calibration, as_text, from_document
from mak_mpi.estimators.calibrated.estimator import unless_shipped
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.estimators.mass_proxy import MassProxy
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.outputs.reading import load_field, open_stored
from mak_mpi.io.parsing import parsing
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, comm_or_world, even_share, fail_together, on_root
from mak_mpi.transport.solver import Transport

KIND = "reconstruction"
ALWAYS_STORED = ("id", "position", "mass", "psi", "volume", "displacement")
ROW_ARRAYS = (*ALWAYS_STORED, "is_dust")
# Settings that a file also has as attributes of their own, for those who read it without mak_mpi.
REPEATED_SETTINGS = ("tol", "redshift", "omega_m")
# Each other attribute of a file is one of the statistics.
NOT_STATISTICS = (
    "format_version",
    "kind",
    "mak_mpi_version",
    "box",
    "max_volume_error",
    "fingerprint",
    *REPEATED_SETTINGS,
    "settings",
    "input",
    "timings",
    "versions",
    "calibration",
)
PROXY_STRENGTH = "proxy_strength"  # among the statistics
LIBRARIES = ("numpy", "scipy", "h5py", "mpi4py", "petsc4py")


def _versions() -> dict[str, str]:
    """Of Python, and of the libraries that this run has loaded."""
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    return versions


@dataclass
class Reconstruction:
    """The result of `reconstruct`, `remesh` or `read_reconstruction`.

    Each point has a cell, which is the part of the early, uniform universe that its mass came from. The arrays have N
    rows: this rank's input rows in their order, followed by its points of dust if there are any. If `reconstruct` was
    given `mpiroot`, that rank has all the rows and the others have none.

    Attributes
    ----------
    id : numpy.ndarray of shape (N,)
        The IDs that were given, or else the input's row numbers. The dust is numbered from 0.
    position : numpy.ndarray of shape (N, 3)
        The points in Mpc/h, as they were given. They are not wrapped into the box.
    mass : numpy.ndarray of shape (N,)
        The masses as they were given, or else 1. The dust's are in the same unit.
    psi : numpy.ndarray of shape (N,)
        The weights that define the cells, in (Mpc/h)^2. The cell of the point x holds the places q where
        ``|x - q|^2 / 2 - psi`` is less than for any other point. In redshift space, the square along the line of sight
        is divided by 1 + f. Adding a constant to every psi changes nothing.
    volume : numpy.ndarray of shape (N,)
        The cells' volumes in (Mpc/h)^3. Points that coincide share one cell, and split its volume by their masses.
    displacement : numpy.ndarray of shape (N, 3)
        Each position minus the centroid of its cell, in Mpc/h. In redshift space it includes the distortion.
    is_dust : numpy.ndarray of bool, of shape (N,)
        Which rows are dust.
    delta : Field or None
        The density contrast at the output redshift, in real space, or None without a mesh.
    boxsize : numpy.ndarray of shape (3,)
        The box's sides in Mpc/h.
    max_volume_error : float
        The largest relative error in a cell's volume that the solve has left.
    settings : dict
        The choices that made this result, under the names of the arguments of `reconstruct`.
    statistics : dict
        Counts of the solver's steps, diagrams and traffic, the rms displacement in Mpc/h, and the peak memory of all
        ranks together in bytes.
    timings : dict of str to float
        The seconds that the first rank spent in each phase.
    input : dict of str to str
        How the command line understood its input file, with the source of each fact. It is empty for arrays.
    calibration : Calibration or None
        The weights of the calibrated estimator, or None with another estimator.
    proxy_score : numpy.ndarray of shape (N,), or None
        If a mass proxy has set the masses, each galaxy's place in its order, as a standard normal number. It is NaN for
        dust and for missing values. The statistic "proxy_strength" is the share by which the bias rises per unit of it.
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
    proxy_score: np.ndarray | None = None

    @property
    def protohalo_position(self) -> np.ndarray:
        """The centroid of each row's cell, where its mass came from. It has the shape (N, 3), and is in Mpc/h."""
        return self.position - self.displacement

    @property
    def real_position(self) -> np.ndarray:
        """Each row's position without the redshift-space distortion. It has the shape (N, 3), and is in Mpc/h."""
        # Along the line of sight, the distortion is f / (1 + f) of the displacement.
        return self.position - self.displacement * (1 - 1 / _distortion_of(self))

    def _stored_rows(self) -> dict[str, list[np.ndarray]]:
        """Each dataset in two parts, so that the file has the tracers of all ranks before any dust."""
        names = list(ALWAYS_STORED)
        if self.settings["dust"]:
            names += ["is_dust", "protohalo_position"]
        if self.settings["growth_rate"]:
            names.append("real_position")
        if self.proxy_score is not None:
            names.append("proxy_score")
        tracer_count = _tracer_count(self)
        return {f"particles/{name}": np.split(getattr(self, name), [tracer_count]) for name in names}

    def _stored_attributes(self) -> dict[str, Any]:
        """Collective. The versions are those of rank 0, since the others need not load every library."""
        attributes = {
            "box": self.boxsize,
            "max_volume_error": self.max_volume_error,
            "fingerprint": self._fingerprint,
            **{name: self.settings[name] for name in REPEATED_SETTINGS},
            **self.statistics,
            "settings": json.dumps(self.settings),
            "input": json.dumps(self.input),
            "timings": json.dumps(self.timings),
            "versions": json.dumps(on_root(self._comm, _versions)),
        }
        if self.calibration is not None:
            attributes["calibration"] = as_text(self.calibration)
        return attributes

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result as one HDF5 file, which `read_reconstruction` and `remesh` take. Every rank must call it.

        Parameters
        ----------
        path : str or path
            The file to write. Every rank must be able to reach it.
        overwrite : bool, default False
            Whether to replace a file that exists.
        """
        write_hdf5(Path(path), KIND, self._comm, overwrite, self._stored_attributes(), self._stored_rows(), self.delta)


def _distortion_of(result: Reconstruction) -> np.ndarray:
    return RedshiftSpace(result.settings["growth_rate"], result.settings["los"]).distortion


def _tracer_count(result: Reconstruction) -> int:
    return len(result.is_dust) - int(result.is_dust.sum())


def solved_result(
    particles: Particles,
    tracer_count: int,
    transport: Transport,
    box: np.ndarray,
    settings: BoxSettings,
    fingerprint: str,
    comm: Comm,
) -> Reconstruction:
    """A result that has no mesh and no timings yet. The first `tracer_count` of this rank's particles are not dust."""
    return Reconstruction(
        id=particles.ids,
        position=particles.positions,
        mass=particles.masses_or_ones(),
        psi=transport.psi,
        volume=transport.volume,
        displacement=transport.displacement,
        is_dust=np.arange(len(particles)) >= tracer_count,
        delta=None,
        boxsize=box,
        max_volume_error=transport.max_volume_error,
        settings=settings.flat(),
        statistics=transport.statistics,
        timings={},
        _fingerprint=fingerprint,
        _comm=comm,
    )


def comm_of(result: Reconstruction) -> Comm:
    return result._comm


def _proxy_of(result: Reconstruction, rows: slice) -> MassProxy | None:
    if result.proxy_score is None:
        return None
    return MassProxy(result.proxy_score[rows], float(result.statistics[PROXY_STRENGTH]))


def tracers_of(result: Reconstruction) -> Particles:
    """This rank's rows without the dust, as views."""
    rows = slice(_tracer_count(result))
    return Particles(result.position[rows], result.mass[rows], result.id[rows], _proxy_of(result, rows))


def cells_of(result: Reconstruction) -> Cells:
    """What the calibrated estimator's features are made from."""
    return Cells(
        position=result.position,
        displacement=result.displacement,
        volume=result.volume,
        is_dust=result.is_dust,
        box=result.boxsize,
        distortion=_distortion_of(result),
        comm=result._comm,
        proxy=_proxy_of(result, slice(None)),
    )


def _stored_calibration(attributes: Mapping[str, Any], path: Path) -> Calibration | None:
    if "calibration" not in attributes:
        return None
    return from_document(json.loads(attributes["calibration"]), path)


def _name_of(calibration: Calibration | None) -> str | None:
    return None if calibration is None else calibration.name


def is_result_of(path: Path, fingerprint: str, settings: BoxSettings, calibration: Calibration | None) -> bool:
    """For one rank. Whether the file says that it is the result for this input, these settings and this calibration."""
    if not path.exists() or not h5py.is_hdf5(path):
        return False
    with parsing(path), open_hdf5(path) as file:
        stored_calibration = unless_shipped(_stored_calibration(file.attrs, path))
        stored = (file.attrs.get("fingerprint"), file.attrs.get("settings"), _name_of(stored_calibration))
    return stored == (fingerprint, json.dumps(settings.flat()), _name_of(calibration))


def _read_without_mesh(file: "h5py.File", path: Path, comm: Comm) -> Reconstruction:
    """This rank's even share of the rows, and all the attributes."""
    particles = file["particles"]
    start, stop = even_share(len(particles["psi"]), comm)
    rows = {name: particles[name][start:stop] for name in ALWAYS_STORED}
    if "is_dust" in particles:
        rows["is_dust"] = particles["is_dust"][start:stop]
    else:
        rows["is_dust"] = np.zeros(stop - start, bool)
    if "proxy_score" in particles:
        rows["proxy_score"] = particles["proxy_score"][start:stop]

    attributes = dict(file.attrs)
    return Reconstruction(
        **rows,
        delta=None,
        boxsize=attributes["box"],
        max_volume_error=float(attributes["max_volume_error"]),
        settings=json.loads(attributes["settings"]),
        statistics={name: value for name, value in attributes.items() if name not in NOT_STATISTICS},
        timings=json.loads(attributes["timings"]),
        _fingerprint=attributes["fingerprint"],
        _comm=comm,
        input=json.loads(attributes.get("input", "{}")),  # files of version 0.1.0 have none
        calibration=_stored_calibration(attributes, path),
    )


def read_reconstruction(path: str | PathLike[str], *, mesh: bool = True, mpicomm: Comm | None = None) -> Reconstruction:
    """Read a result from its file, on any number of ranks. Every rank must call it.

    Parameters
    ----------
    path : str or path
        An HDF5 file that the ``reconstruct`` or ``remesh`` command, or `Reconstruction.save`, wrote.
    mesh : bool, default True
        Whether to read the mesh too, if the file has one.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.

    Returns
    -------
    Reconstruction
        This rank's even share of the rows, in the file's order, and its block of the mesh.
    """
    comm = comm_or_world(mpicomm)
    path = Path(path)
    require_intact(path, comm)
    with fail_together(comm), open_stored(path, KIND) as file:
        result = _read_without_mesh(file, path, comm)
        has_mesh = "mesh/delta" in file
    if mesh and has_mesh:
        result.delta = load_field(path, comm)
    return result

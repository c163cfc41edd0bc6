"""Writes a simulation as a Gadget-style HDF5 snapshot."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_H
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.units import CM_PER_KM, CM_PER_MPC, CRITICAL_DENSITY, GADGET_MASS, GRAMS_PER_SUN
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.parallel.rows import in_index_order

MOVE_ATTRIBUTE = "RedshiftSpaceAxis"  # of the header, if the particles were moved along one


def _by_type(dark_matter: Any, dtype: type) -> np.ndarray:
    """A value for each of Gadget's six types of particle, of which a simulation has only the second."""
    return np.array([0, dark_matter, 0, 0, 0, 0], dtype)


def _gadget_header(box: np.ndarray, particle_count: int, redshift: float, omega_m: float) -> dict[str, Any]:
    """In units of Mpc/h, 1e10 Msun/h and km/s."""
    counts = _by_type(particle_count, np.uint64)
    particle_mass = omega_m * CRITICAL_DENSITY * box.prod() / particle_count / GADGET_MASS.size
    is_cube = np.all(box == box[0])
    return {
        "BoxSize": box[0] if is_cube else box,
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "NumFilesPerSnapshot": 1,
        "MassTable": _by_type(particle_mass, np.float64),
        "Time": 1 / (1 + redshift),
        "Redshift": redshift,
        "Omega0": omega_m,
        "OmegaLambda": 1 - omega_m,
        "HubbleParam": PLANCK15_H,
        "UnitLength_in_cm": CM_PER_MPC,
        "UnitMass_in_g": GADGET_MASS.size * GRAMS_PER_SUN,
        "UnitVelocity_in_cm_per_s": CM_PER_KM,
    }


def write_snapshot(
    path: Path,
    particles: dict[str, np.ndarray],
    linear: Field,
    redshift: float,
    omega_m: float,
    moved_along: str | None,
    overwrite: bool,
) -> None:
    """Collective. Write the particles' `positions`, `velocities` and `ids`, and the linear field as the file's mesh.

    Rows go in the order of their IDs, so that the file is the same from any number of ranks.
    """
    mesh = mesh_of(linear)
    comm = mesh.comm
    ids = particles["ids"]
    header = _gadget_header(mesh.boxsize, comm.allreduce(len(ids)), redshift, omega_m)
    if moved_along is not None:
        header[MOVE_ATTRIBUTE] = moved_along
    scale_factor = header["Time"]
    columns = {
        "Coordinates": particles["positions"],
        "Velocities": (particles["velocities"] / np.sqrt(scale_factor)).astype(np.float32),  # Gadget's convention
        "ParticleIDs": ids.astype(np.uint64),
    }
    ordered = in_index_order(list(columns.values()), ids, mesh.size, comm)
    rows = {f"PartType1/{name}": [values] for name, values in zip(columns, ordered, strict=True)}
    write_hdf5(path, "snapshot", comm, overwrite, {"box": mesh.boxsize}, rows, delta=linear, groups={"Header": header})

"""Writes a simulation as a Gadget-style HDF5 snapshot."""

from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_H
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.units import CM_PER_MPC, CRITICAL_DENSITY, GRAMS_PER_SUN
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.parallel.rows import in_index_order


def write_snapshot(
    path: Path, particles: dict[str, np.ndarray], linear: Field, redshift: float, omega_m: float, overwrite: bool
) -> None:
    """Collective. Rows go in the order of their IDs, so that the file is the same from any number of ranks."""
    mesh, scale = mesh_of(linear), 1 / (1 + redshift)
    comm, box = mesh.comm, mesh.boxsize
    counts = np.array([0, comm.allreduce(len(particles["ids"])), 0, 0, 0, 0], np.uint64)
    columns = {
        "Coordinates": particles["positions"],
        "Velocities": (particles["velocities"] / np.sqrt(scale)).astype(np.float32),
        "ParticleIDs": particles["ids"].astype(np.uint64),
    }
    ordered = in_index_order(list(columns.values()), particles["ids"], mesh.size, comm)
    header = {
        "BoxSize": box[0] if np.all(box == box[0]) else box,
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "NumFilesPerSnapshot": 1,
        "MassTable": (counts > 0) * omega_m * CRITICAL_DENSITY * box.prod() / counts[1] / 1e10,
        "Time": scale,
        "Redshift": redshift,
        "Omega0": omega_m,
        "OmegaLambda": 1 - omega_m,
        "HubbleParam": PLANCK15_H,
        "UnitLength_in_cm": CM_PER_MPC,
        "UnitMass_in_g": 1e10 * GRAMS_PER_SUN,
        "UnitVelocity_in_cm_per_s": 1e5,
    }
    rows = {f"PartType1/{name}": [values] for name, values in zip(columns, ordered, strict=True)}
    write_hdf5(path, "snapshot", comm, overwrite, {"box": box}, rows, linear, {"Header": header})

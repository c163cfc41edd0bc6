"""Writes a catalogue of halos, or of the galaxies in them. io/simulations/formats/own_catalog.py reads both.

A linear field, if there is one, becomes the file's mesh.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.io.simulations.formats.own_catalog import GALAXIES, HALOS, KINDS
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm


def _write_table(
    table: str,
    path: Path,
    points: Catalog,
    other_columns: Mapping[str, np.ndarray | None],
    other_attributes: Mapping[str, float],
    linear: Field | None,
    comm: Comm,
    overwrite: bool,
) -> None:
    """Collective."""
    columns = {"position": points.positions, "velocity": points.velocities, "mass": points.masses, "id": points.ids}
    rows = {f"{table}/{name}": [values] for name, values in {**columns, **other_columns}.items() if values is not None}
    attributes = {"box": points.boxsize, "redshift": points.redshift, "omega_m": points.omega_m, **other_attributes}
    write_hdf5(path, KINDS[table], comm, overwrite, attributes, rows, delta=linear)


write_halos = partial(_write_table, HALOS)
write_galaxies = partial(_write_table, GALAXIES)

"""Simulates the boxes of halos to which the shipped weights for galaxies are fitted. galaxy_weights.py runs this.

mpirun -n 2 python benchmarks/halo_boxes.py FOLDER

Small boxes resolve the light halos of dense samples, and large ones hold enough of a sparse sample. A box takes 6
minutes on one core, and 5 GB. Boxes that the folder holds are not made again.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import mak_mpi
from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.simulation.epochs import snapshots_at

REDSHIFTS = (1.2, 0.8, 0.4, 0.0)
NGRID = 320
LINEAR_NMESH = 128
FEWEST_PARTICLES = 10


class HaloBox(NamedTuple):
    side: float  # Mpc/h
    seed: int

    def path(self, folder: Path, redshift: float) -> Path:
        return folder / f"halos-{self.side:g}-{self.seed}-z{redshift:g}.h5"


BOXES = [HaloBox(side, seed) for seed, side in enumerate([400, 256, 640] * 2, start=2_000_000)]


def coarsened(linear: Field, comm: Comm) -> Field:
    mesh = Mesh(LINEAR_NMESH, linear.boxsize, comm)
    return Field(mesh, mesh.backward(modes_on(mesh, linear)), growth=linear.growth)


def make(box: HaloBox, folder: Path, comm: Comm) -> None:
    """The spectrum has no wiggles, so that no fit learns the BAO scale."""
    if on_root(comm, box.path(folder, REDSHIFTS[-1]).exists):
        return
    spectrum = mak_mpi.LinearSpectrum.planck15().without_wiggles()
    for snapshot in snapshots_at(REDSHIFTS, box.side, NGRID, box.seed, spectrum, comm):
        halos = mak_mpi.find_halos(snapshot, min_particles=FEWEST_PARTICLES, mpicomm=comm)
        replace(halos, linear=coarsened(snapshot.linear, comm)).save(
            box.path(folder, snapshot.redshift), overwrite=True
        )
        del snapshot, halos


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    mak_mpi.setup_logging()
    for box in BOXES:
        make(box, folder, MPI.COMM_WORLD)


if __name__ == "__main__":
    main()

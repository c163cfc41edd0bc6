"""Makes a benchmark input: side^3 particles at z = 0, sampled as densely as the paper's boxes.

mpirun -n 2 python benchmarks/inputs.py SIDE OUT.npy
"""

import sys
from pathlib import Path

import numpy as np

SPACING = 3.125  # Mpc/h


def write_box(side: int, path: Path) -> None:
    """Collective. Write the positions as one (side^3, 3) array, in the order of the particles' IDs."""
    # Not above, since scripts that launch MPI jobs import SPACING and must not start MPI themselves.
    from mpi4py import MPI

    from mak_mpi import simulate

    comm = MPI.COMM_WORLD
    snapshot = simulate(boxsize=side * SPACING, ngrid=side, seed=1)
    partial = path.with_suffix(".partial.npy")
    if comm.rank == 0:
        np.lib.format.open_memmap(partial, "w+", np.float32, (side**3, 3))
    # The ranks take turns, because their rows share pages of the file.
    for turn in range(comm.size):
        comm.Barrier()
        if turn == comm.rank:
            rows = np.lib.format.open_memmap(partial, "r+")
            rows[snapshot.ids] = snapshot.positions
            rows.flush()
    comm.Barrier()
    if comm.rank == 0:
        partial.rename(path)


if __name__ == "__main__":
    particles_per_side, output = sys.argv[1:]
    write_box(int(particles_per_side), Path(output))

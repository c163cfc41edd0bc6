"""Makes a benchmark input: side^3 particles at z = 0, sampled as densely as the paper's boxes.

mpirun -n 2 python benchmarks/inputs.py SIDE OUT.npy
"""

import sys
from pathlib import Path

import numpy as np

SPACING = 3.125  # Mpc/h


def write_box(side: int, path: Path) -> None:
    from mpi4py import MPI

    from mak_mpi.simulation.run import simulate

    comm, partial = MPI.COMM_WORLD, path.with_suffix(".partial.npy")
    snapshot = simulate(boxsize=side * SPACING, ngrid=side, seed=1)
    if comm.rank == 0:
        np.lib.format.open_memmap(partial, "w+", np.float32, (side**3, 3))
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
    write_box(int(sys.argv[1]), Path(sys.argv[2]))

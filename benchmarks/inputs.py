"""Makes a benchmark input: about side^3 particles at z = 0, sampled as densely as the paper's boxes.

mpirun -n 2 python benchmarks/inputs.py SIDE OUT.npy [--thinning 4]
"""

import argparse
from pathlib import Path

import numpy as np

SPACING = 3.125  # Mpc/h
THINNING_HELP = "simulate a lattice this many times finer, and keep a random sample of it, as the paper does"


def write_box(side: int, thinning: int, path: Path) -> None:
    """Collective. Write the positions as one (N, 3) array, in the order of the particles' IDs."""
    # Not above, since scripts that launch MPI jobs import SPACING and must not start MPI themselves.
    from mpi4py import MPI

    from mak_mpi import simulate
    from mak_mpi.parallel.collective import offset_and_total
    from mak_mpi.parallel.rows import in_index_order

    comm = MPI.COMM_WORLD
    ngrid = side * thinning
    snapshot = simulate(boxsize=side * SPACING, ngrid=ngrid, subsample=1 / thinning**3, seed=1)
    (positions,) = in_index_order([snapshot.positions], snapshot.ids, ngrid**3, comm)
    first_row, total = offset_and_total(len(positions), comm)
    partial = path.with_suffix(".partial.npy")
    if comm.rank == 0:
        np.lib.format.open_memmap(partial, "w+", np.float32, (total, 3))
    # The ranks take turns, because their rows share pages of the file.
    for turn in range(comm.size):
        comm.Barrier()
        if turn == comm.rank:
            rows = np.lib.format.open_memmap(partial, "r+")
            rows[first_row : first_row + len(positions)] = positions
            rows.flush()
    comm.Barrier()
    if comm.rank == 0:
        partial.rename(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int)
    parser.add_argument("output", type=Path)
    parser.add_argument("--thinning", type=int, default=1, help=THINNING_HELP)
    arguments = parser.parse_args()
    write_box(arguments.side, arguments.thinning, arguments.output)

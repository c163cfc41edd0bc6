"""One small simulation with halos, which the tests of galaxies share, and halos that need no simulation."""

from functools import cache

import numpy as np
from mpi4py import MPI
from support import my_share

from mak_mpi import Catalog, find_halos, simulate

SIDE = 200.0
REDSHIFT = 0.5
GROWTH_RATE = 0.757


@cache
def simulated_halos():
    """Of 7e12 Msun/h and more, on this rank alone. They take some seconds."""
    snapshot = simulate(boxsize=SIDE, ngrid=100, seed=7, redshift=REDSHIFT, steps=10, mpicomm=MPI.COMM_SELF)
    return find_halos(snapshot, min_particles=10, mpicomm=MPI.COMM_SELF)


def drawn_halos(comm, count=20_000):
    """Unclustered and at rest, with a power law of masses from 1e12 Msun/h."""
    rng = np.random.default_rng(0)
    masses = 1e12 / rng.uniform(2e-3, 1, count)
    columns = [rng.random((count, 3)) * SIDE, np.arange(count), masses, np.zeros((count, 3))]
    return Catalog(*(my_share(rows, comm) for rows in columns), np.full(3, SIDE), REDSHIFT, 0.31, {})

"""What the command does to a process that is all its own, to start sooner and to take less memory on each rank.

The library does none of this, as its process belongs to the user's program. A variable that is set is never changed.
"""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mak_mpi.cli.deferred import deferring
from mak_mpi.parallel.tasks import may_have_launcher

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Without these, Open MPI starts a daemon for a lone process and searches for a network, which takes 0.4 s.
LONE_RANK_SETTINGS = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1"}
SELDOM_USED = (
    # NumPy 1 imports these unasked.
    "numpy.ctypeslib",
    "numpy.fft",
    "numpy.ma",
    "numpy.polynomial",
    "numpy.random",
    # These serve files, which rank 0 mostly handles alone.
    "csv",
    "h5py",
    "platform",
    "secrets",
    "socket",
)


def use_one_thread() -> None:
    """This has to come before NumPy and hypre load."""
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")


def configure_mpi() -> None:
    """This has to come before MPI starts. Under a launcher, the choice of the network is left to the site."""
    if not may_have_launcher(os.environ):
        for variable, value in LONE_RANK_SETTINGS.items():
            os.environ.setdefault(variable, value)
    with suppress(ImportError):  # starting MPI will report it
        import mpi4py

        mpi4py.rc.thread_level = "funneled"  # only the main thread communicates, so MPI needs no locks


@contextmanager
def lean_imports() -> Iterator[None]:
    """Within the block, what is seldom used is deferred. The garbage collector rests, and never visits its objects."""
    gc.disable()
    try:
        with deferring(SELDOM_USED):
            yield
    finally:
        gc.freeze()
        gc.enable()

"""Tests that take the `comm` fixture are collective: test_ranks.py runs them again under mpirun."""

import os
import sys

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def common_path(comm, tmp_path_factory):
    """A temporary folder that is the same on every rank."""
    yield comm.bcast(tmp_path_factory.mktemp("common") if comm.rank == 0 else None)
    comm.Barrier()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "comm" in item.fixturenames:
            item.add_marker(pytest.mark.collective)


def pytest_runtest_logreport(report):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:  # the other ranks would wait for this one for ever
        print(f"\nrank {world.rank}: {report.nodeid} failed\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        world.Abort(1)

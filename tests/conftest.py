"""Tests that take the `comm` fixture are collective: test_ranks.py runs them again under mpirun."""

import gc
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


@pytest.fixture(scope="session", autouse=True)
def surveys_drawn_on_one_rank_only():
    """Drawing is most of a small survey's time. Rank 0 does it alone, so the runs on more ranks need not repeat it."""
    from mpi4py import MPI

    def write_the_slice_undrawn(path, comparison, flow_slice):
        path.write_bytes(flow_slice.sums.tobytes())

    with pytest.MonkeyPatch.context() as patch:
        if MPI.COMM_WORLD.size > 1:
            patch.setattr("mak_mpi.survey.job.outputs.draw_survey", write_the_slice_undrawn)
        yield


@pytest.hookimpl(hookwrapper=True)
def pytest_collection():
    """The libraries' objects last for the whole run, so the garbage collector is spared from visiting them."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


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

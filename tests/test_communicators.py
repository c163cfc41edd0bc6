"""Programs that share MPI and PETSc with us, and launchers that do not match the MPI library."""

import textwrap

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.util import pkl5
from support import ROOT, gather_rows, my_share, run_cli, run_python
from truth import clustered, whole

import mak_mpi
from mak_mpi import InputError
from mak_mpi.parallel.launcher import mpi_library
from mak_mpi.parallel.tasks import launched_tasks

POINTS = clustered(400, 1, 100.0)
PRELUDE = """
import numpy as np
from mpi4py import MPI
from truth import clustered
world = MPI.COMM_WORLD

def solve(comm):
    import mak_mpi
    points = np.array_split(clustered(900, 1), comm.size)[comm.rank]
    together = mak_mpi.reconstruct(points, boxsize=1, tol=1e-7, mpicomm=comm).displacement
    alone = mak_mpi.solve_transport(clustered(900, 1), boxsize=1, tol=1e-7, mpicomm=MPI.COMM_SELF).displacement
    assert np.allclose(np.concatenate(comm.allgather(together)), alone, atol=1e-6)

def use_petsc():
    import petsc4py
    petsc4py.init(["program"])
    from petsc4py import PETSc
    assert PETSc.COMM_WORLD.size == world.size
    for vector in (PETSc.Vec().createMPI((1, None)), PETSc.Vec().createMPI((1, None), comm=PETSc.COMM_WORLD)):
        vector.set(1)
        assert vector.sum() == world.size
"""
PROGRAMS = {
    "one rank alone": "if world.rank == 0: solve(MPI.COMM_SELF)",
    "others never import us": """
        import sys
        group = world.Split(world.rank > 0)
        if world.rank > 0: solve(group)
        assert ("mak_mpi" in sys.modules) == (world.rank > 0)
    """,
    "groups, then PETSc": "solve(world.Split(world.rank % 2)); use_petsc(); solve(world)",
    "one rank, then all": """
        if world.rank == 1: solve(MPI.COMM_SELF)
        solve(world)
        use_petsc()
    """,
    "the world, then PETSc": "solve(world); use_petsc()",
    "PETSc first": "use_petsc(); solve(world.Split(world.rank % 2)); use_petsc(); solve(world)",
    "PETSc first, on fewer ranks": """
        import petsc4py
        group = world.Split(world.rank > 0)
        if world.rank > 0: petsc4py.init([], comm=group)
        solve(world)
    """,
    "names alone start nothing": """
        import mak_mpi
        if world.rank == 0: mak_mpi.reconstruct
        use_petsc()
    """,
    "freed communicators": """
        for _ in range(3):
            group = world.Split(0, -world.rank)
            solve(group)
            group.Free()
    """,
}


@pytest.mark.launches
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_with_its_own_communicators(name):
    script = f"{PRELUDE}\n{textwrap.dedent(PROGRAMS[name])}\nworld.Barrier(); print('finished')"
    output = run_python("-m", "mpi4py", "-c", script, ranks=3, cwd=ROOT / "tests", timeout=90).stdout
    assert output.count("finished") == 3


@pytest.mark.parametrize("wrap", [pkl5.Intracomm, lambda comm: comm.Create_cart([comm.size])], ids=["pkl5", "cart"])
def test_kinds_of_intracommunicator(wrap, comm, common_path):
    options = {"boxsize": 100, "nmesh": 8, "tol": 1e-7}
    mak_mpi.reconstruct(my_share(POINTS, comm), mpicomm=wrap(comm), **options).save(common_path / "out.h5")
    stored = mak_mpi.read_reconstruction(common_path / "out.h5", mpicomm=wrap(comm))
    alone = mak_mpi.reconstruct(POINTS, mpicomm=MPI.COMM_SELF, **options)
    np.testing.assert_allclose(gather_rows(stored.displacement, comm), alone.displacement, atol=1e-4)
    np.testing.assert_allclose(whole(stored.delta, comm), alone.delta.values, atol=1e-5)


@pytest.mark.parametrize(("mpicomm", "message"), [(MPI.COMM_NULL, "COMM_NULL"), ("world", "is a str")])
def test_what_is_no_communicator_is_refused(mpicomm, message):
    with pytest.raises(InputError, match=message):
        mak_mpi.solve_transport(POINTS, boxsize=100, mpicomm=mpicomm)


def test_fields_on_different_ranks_are_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    fields = [mak_mpi.paint(POINTS, boxsize=100, nmesh=8, mpicomm=each) for each in (comm, MPI.COMM_SELF)]
    with pytest.raises(InputError, match="same mpicomm"):
        mak_mpi.power_spectrum(*fields)


@pytest.mark.parametrize(
    ("environment", "several"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4"}, True),
        ({"PMI_SIZE": "2"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, True),
        ({"PMIX_RANK": "3"}, True),
        ({"SLURM_NTASKS": "512"}, False),
        ({"SLURM_NTASKS": "512", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"}, False),
        ({"PMI_SIZE": "many"}, False),
    ],
)
def test_what_counts_as_several_tasks(environment, several):
    assert bool(launched_tasks(environment)) == several


@pytest.mark.launches
def test_the_wrong_launcher_is_named_even_when_quiet():
    warned = run_cli("estimate", 1000, "-q", env={"PMI_SIZE": "2"}).stderr
    assert all(part in warned for part in ("started 2 tasks", "one rank", mpi_library(), "own mpirun"))
    assert "warning" not in run_cli("estimate", 1000, env={"SLURM_NTASKS": "512"}).stderr
    assert "warning" not in run_cli("estimate", 1000, ranks=2).stderr

"""Routing rows between ranks, errors that reach them all, and whether points fit their box."""

import numpy as np
import pytest
from support import gather_rows, my_share, run_python
from truth import lattice

from mak_mpi.errors import InputError, MakError
from mak_mpi.parallel import route
from mak_mpi.parallel.collective import fail_together
from mak_mpi.parallel.rows import return_to_root
from mak_mpi.points.boxed import checked_points
from mak_mpi.points.coverage import misfit_of
from mak_mpi.points.periodic import wrap


@pytest.mark.parametrize("piece_bytes", [route.MAX_MESSAGE_BYTES, 40])
def test_route_delivers_rows_and_returns_answers(comm, monkeypatch, piece_bytes):
    monkeypatch.setattr(route, "MAX_MESSAGE_BYTES", piece_bytes)
    rng = np.random.default_rng(comm.rank)
    for trial in range(20):
        count = 0 if comm.rank == trial % 5 else 50
        rows = rng.random((count, 3))
        destination = rng.integers(comm.size, size=count)
        plan = route.Route(comm, destination)
        received = plan.forward(rows)
        assert np.array_equal(received, gather_rows(rows, comm)[gather_rows(destination, comm) == comm.rank])
        assert np.array_equal(plan.backward(2 * received), 2 * rows)


@pytest.mark.parametrize("error", [InputError("bad row"), OSError("bad row")])
def test_an_error_on_one_rank_is_raised_on_all(comm, error):
    with pytest.raises(MakError, match="bad row"), fail_together(comm):
        if comm.rank == comm.size - 1:
            raise error


def test_mpiroot_round_trip(comm):
    root = comm.size - 1
    points = np.arange(21.0).reshape(7, 3)
    mine, _ = checked_points(points if comm.rank == root else None, None, comm, root)
    assert len(mine) in (7 // comm.size, 7 // comm.size + 1)
    assert np.array_equal(return_to_root(mine, comm, root), points if comm.rank == root else points[:0])


def test_wrap_keeps_the_faces_of_the_box_inside():
    below = np.nextafter(10, 0)
    wrapped = wrap(np.array([[0.0, 10.0, -0.0], [-1e-20, below, -2.5]]), np.full(3, 10.0))
    assert wrapped.tolist() == [[0, 0, 0], [0, below, 7.5]]
    assert not np.signbit(wrapped).any()


def test_only_a_lattice_may_leave_regular_gaps(comm):
    rng = np.random.default_rng(0)
    box = np.ones(3)
    slabs = rng.random((20000, 3)) * [0.15, 1, 1] + rng.integers(3, size=(20000, 1)) * [1 / 3, 0, 0]
    assert misfit_of(my_share(slabs, comm), box, comm)
    assert misfit_of(my_share(lattice(12, 40, 40) * [0.7, 1, 1], comm), box, comm)
    assert not misfit_of(my_share(lattice(12, 40, 40), comm), box, comm)
    assert not misfit_of(my_share(lattice(12, 40, 40) + 1e-3 * rng.normal(size=(19200, 3)), comm), box, comm)


SHARED_IMPORT = """
import sys
from mpi4py import MPI
from mak_mpi.parallel import imports

comm = MPI.COMM_WORLD
opened = []

def note_opened(event, arguments):
    if event == "open":
        opened.append(str(arguments[0]))

sys.addaudithook(note_opened)
imports.FEWEST_RANKS = 2
imports.import_together(["no_such_module"], comm)
imports.import_together(["mak_mpi.cli.reconstruct"], comm)
assert "h5py._hl.files" in sys.modules
read = [path for path in opened if path.endswith((".py", ".pyc"))]
if comm.rank == 0:
    assert len(read) > 200, read
else:
    assert len(read) < 5, read

from mak_mpi.cli.main import main
raise SystemExit(main(sys.argv[1:]))
"""


@pytest.mark.launches
def test_one_rank_reads_the_modules_for_all(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((500, 3)) * 100)
    arguments = ["reconstruct", tmp_path / "in.npy", "--box", 100, "-o", tmp_path / "out.h5"]
    assert "wrote" in run_python("-c", SHARED_IMPORT, *arguments, ranks=3).stdout

import numpy as np
import pytest
from support import gather_rows

from mak_mpi.errors import InputError, MakError
from mak_mpi.parallel import route
from mak_mpi.parallel.arrays import return_to_root, wrap
from mak_mpi.parallel.collective import fail_together
from mak_mpi.parallel.points import checked_points


@pytest.mark.parametrize("piece_bytes", [route.MAX_MESSAGE_BYTES, 40])
def test_route_delivers_rows_and_returns_answers(comm, monkeypatch, piece_bytes):
    monkeypatch.setattr(route, "MAX_MESSAGE_BYTES", piece_bytes)
    rng = np.random.default_rng(comm.rank)
    for trial in range(20):
        count = 0 if comm.rank == trial % 5 else 50
        rows, destination = rng.random((count, 3)), rng.integers(comm.size, size=count)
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
    root, points = comm.size - 1, np.arange(21.0).reshape(7, 3)
    mine, _ = checked_points(points if comm.rank == root else None, None, comm, root)
    assert len(mine) in (7 // comm.size, 7 // comm.size + 1)
    assert np.array_equal(return_to_root(mine, comm, root), points if comm.rank == root else points[:0])


def test_wrap_keeps_the_faces_of_the_box_inside():
    below = np.nextafter(10, 0)
    wrapped = wrap(np.array([[0.0, 10.0, -0.0], [-1e-20, below, -2.5]]), np.full(3, 10.0))
    assert wrapped.tolist() == [[0, 0, 0], [0, below, 7.5]]
    assert not np.signbit(wrapped).any()

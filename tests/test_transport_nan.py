"""A NaN passes every test of the form `error > limit`. None may pass for a solution, whichever rank holds it."""

import numpy as np
import pytest
from support import my_share

from mak_mpi import ConvergenceError, InputError, solve_transport
from mak_mpi.parallel.report import Timings
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.solver import Problem

POINTS = np.random.default_rng(0).random((200, 3))


def spoil(monkeypatch, comm, method, array, when=lambda diagram: True):
    """After each call of the diagram's method, one cell of the last rank has a NaN."""
    original = getattr(Diagram, method)

    def spoiled(diagram, *arguments, **options):
        result = original(diagram, *arguments, **options)
        if comm.rank == comm.size - 1 and when(diagram):
            getattr(diagram, array)[0] = np.nan
        return result

    monkeypatch.setattr(Diagram, method, spoiled)


@pytest.mark.parametrize(
    ("method", "array", "message"),
    [
        ("_build", "volume", "volume is not a finite number"),  # before the proof
        ("update", "volume", "share of the mass is not a finite number"),  # after it
        ("update", "centroid", "centroid is not a finite number"),
    ],
)
def test_a_nan_in_one_cell_stops_every_rank(method, array, message, comm, monkeypatch):
    spoil(monkeypatch, comm, method, array)
    with pytest.raises(ConvergenceError, match=message):
        solve_transport(my_share(POINTS, comm), boxsize=1, mpicomm=comm)


def test_a_nan_in_a_rough_diagram_only_ends_the_rough_ones(comm, monkeypatch):
    spoil(monkeypatch, comm, "_build", "volume", when=lambda diagram: diagram.roughness > 0)
    result = solve_transport(my_share(POINTS, comm), boxsize=1, mpicomm=comm)
    np.testing.assert_allclose(result.volume, 1 / len(POINTS), rtol=1e-3)


def test_a_stored_psi_with_a_nan_is_refused(comm):
    psi = np.zeros(len(POINTS))
    psi[-1] = np.nan
    problem = Problem(my_share(POINTS, comm), None, np.ones(3), 1e-3, comm, Timings())
    with pytest.raises(InputError, match="not finite"):
        problem.restore(my_share(psi, comm))

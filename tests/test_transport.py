"""Whole solves, through the public function."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from support import gather_rows, my_share
from truth import brute_force, clustered, lattice

from mak_mpi import ConvergenceError, InputError, solve_transport
from mak_mpi.parallel.report import Timings
from mak_mpi.transport import hessian, newton, petsc, root_step
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.solver import Problem

pytestmark = pytest.mark.filterwarnings("ignore::mak_mpi.errors.InputWarning")  # many leave the box empty
RNG = np.random.default_rng(0)
ON_FACES = np.vstack([RNG.random((20, 3)), [[0, 0.1, 0.2], [1, 0.3, 0.4], [-0.0, 0.5, 0.6], [-1e-20, 0.7, 0.8]]])
HARD = {
    "one": np.array([[0.2, 0.3, 0.9]]),
    "two": np.array([[0.2, 0.3, 0.9], [0.21, 0.3, 0.9]]),
    "nine": RNG.random((9, 3)),
    "lattice": lattice(4, 4, 4),
    "coplanar": RNG.random((60, 3)) * [1, 1, 0] + [0, 0, 0.4],
    "collinear": RNG.random((30, 1)) * [1, 0, 0] + [0, 0.5, 0.5],
    "diagonal": RNG.random((30, 1)) * [1, 1, 1],
    "on the faces": np.vstack([ON_FACES, [np.nextafter(1, 0), 0.9, 1]]),
    "a wide void": RNG.random((150, 3)) * [0.1, 1, 1],
    "one tight clump": 0.5 + 1e-3 * RNG.normal(size=(100, 3)),
}


def solve(points, comm, masses=None, **options):
    masses = None if masses is None else my_share(masses, comm)
    result = solve_transport(my_share(points, comm), masses=masses, mpicomm=comm, **options)
    for name in ("psi", "volume", "displacement"):
        setattr(result, name, gather_rows(getattr(result, name), comm))
    return result


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs_get_cells_of_their_mass(name, comm):
    box = np.array([3.0, 2.0, 2.5])
    points = HARD[name] * box
    masses = np.random.default_rng(1).uniform(0.3, 3, len(HARD[name]))
    result = solve(points, comm, masses, boxsize=box, tol=1e-6)
    cells = np.arange(len(points))[-5:]
    volume, centroid = brute_force(points, result.psi, box, cells)
    np.testing.assert_allclose(volume, (masses / masses.sum() * box.prod())[cells], rtol=1.1e-6)
    np.testing.assert_allclose(result.displacement[cells], -centroid, atol=1e-7)
    assert np.abs(result.volume / masses * masses.sum() / box.prod() - 1).max() <= 1e-6


def test_a_plane_wave_is_undone(comm):
    q = lattice(16, 3, 3)
    shift = 0.1 * np.sin(2 * np.pi * q) * [1, 0, 0]
    np.testing.assert_allclose(solve(q + shift, comm, boxsize=1, tol=1e-10).displacement, shift, atol=1e-9)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-13, 1e-9, 1e-7])
def test_points_that_coincide_or_nearly_do(gap, comm):
    points = np.vstack([[0, 0, 0], [0.5, 0.5, 0.5], np.random.default_rng(2).random((60, 3))])
    offsets = gap * np.random.default_rng(3).normal(size=(9, 3))
    points = np.vstack([points, points[[0, 1, 2, 3, 4, 5, 5, 5, 5]] + offsets])
    result = solve(points, comm, boxsize=1)
    np.testing.assert_allclose(result.volume, 1 / 71, rtol=1e-3)
    assert result.statistics["coincident_points"] == (9 if gap < 1e-10 else 0)
    # Whether it is split or shared, a pair's mass comes from about the same place.
    merged = solve(points[:62], comm, np.r_[[2] * 5, 5, [1] * 56], boxsize=1)
    np.testing.assert_allclose(result.displacement[[0, 62]].mean(axis=0), merged.displacement[0], atol=0.01)


def test_any_number_of_ranks_gives_the_same_answer(comm):
    points = clustered(4000, 4, 50.0)
    together = solve(points, comm, boxsize=50, tol=1e-8)
    alone = solve(points, MPI.COMM_SELF, boxsize=50, tol=1e-8)
    np.testing.assert_allclose(together.displacement, alone.displacement, atol=1e-6)
    np.testing.assert_allclose(together.psi, alone.psi, atol=1e-4)
    assert together.statistics["load_imbalance"] < 1.01


@pytest.mark.parametrize("seed", range(6))
def test_translating_scaling_and_permuting_change_nothing(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 400))
    box = rng.uniform(0.3, 2, 3)
    scale = 10.0 ** rng.integers(-6, 7)
    points = clustered(count, seed) * box
    masses = rng.lognormal(0, 1.5, count)
    order = rng.permutation(count)
    first = solve_transport(points, boxsize=box, masses=masses, tol=1e-7)
    moved = (points[order] + rng.uniform(-3, 3, 3)) * scale
    second = solve_transport(moved, boxsize=box * scale, masses=1e12 * masses[order], tol=1e-7)
    np.testing.assert_allclose(second.displacement / scale, first.displacement[order], atol=1e-5)


def test_the_published_damping_alone_reaches_the_same_answer(comm, monkeypatch):
    points = clustered(300, 5)
    expected = solve(points, comm, boxsize=1, tol=1e-6)
    monkeypatch.setattr(newton, "PATIENCE", 0)
    damped = solve(points, comm, boxsize=1, tol=1e-6)
    assert damped.statistics["diagrams"] > expected.statistics["diagrams"]
    np.testing.assert_allclose(damped.displacement, expected.displacement, atol=1e-5)


@pytest.mark.parametrize("tol", [0.5, 0.03])
def test_a_loose_tolerance_still_ends_on_an_exact_diagram(tol, comm):
    points = lattice(14, 14, 14) + 0.01 * np.random.default_rng(10).normal(size=(14**3, 3))
    result = solve(points, comm, boxsize=1, tol=tol)
    cells = [0, 1500]
    volume, centroid = brute_force(points % 1, result.psi, np.ones(3), cells)
    np.testing.assert_allclose(result.volume[cells], volume, rtol=1e-10)
    np.testing.assert_allclose(result.displacement[cells], -centroid, atol=1e-11)


def test_a_linear_solve_that_fails_on_a_rough_diagram_is_repeated_on_an_exact_one(comm, monkeypatch):
    points = clustered(3000, 11)
    expected = solve(points, comm, boxsize=1, tol=1e-6)
    monkeypatch.setattr(hessian, "MOST_ROUGH_ITERATIONS", 1)
    repeated = solve(points, comm, boxsize=1, tol=1e-6)
    whole_steps = repeated.statistics["newton_steps"] - repeated.statistics["local_updates"]
    assert repeated.statistics["diagrams"] > whole_steps + 1
    np.testing.assert_allclose(repeated.displacement, expected.displacement, atol=1e-5)


def test_mpiroot_holds_all_rows_in_and_out(comm):
    points = clustered(100, 6)
    root = comm.size - 1
    result = solve_transport(points if comm.rank == root else None, boxsize=1, tol=1e-7, mpicomm=comm, mpiroot=root)
    assert len(result.psi) == (100 if comm.rank == root else 0)
    expected = solve(points, comm, boxsize=1, tol=1e-7).displacement
    np.testing.assert_allclose(gather_rows(result.displacement, comm), expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [">f8", ">f4", "<f4", "<f8"])
def test_any_float_array_works_and_is_left_alone(dtype):
    points = (clustered(80, 7) * 3 - 1).astype("f4")
    given = np.asfortranarray(points.astype(dtype))
    masses = np.ones(80, dtype)
    given.flags.writeable = masses.flags.writeable = False
    result = solve_transport(given, boxsize=1, masses=masses)
    assert np.array_equal(result.psi, solve_transport(points.tolist(), boxsize=1).psi)
    assert np.array_equal(given, points)


def test_petsc_options_apply_to_one_solve_only(comm):
    points = clustered(1500, 8)
    plain = solve(points, comm, boxsize=1).statistics["linear_iterations"]
    jacobi = solve(points, comm, boxsize=1, petsc_options={"pc_type": "jacobi"}).statistics["linear_iterations"]
    assert jacobi > 2 * plain
    with pytest.raises(ConvergenceError, match="DIVERGED_"):
        solve(points, comm, boxsize=1, petsc_options={"-mak_ksp_max_it": 1})
    with pytest.raises(InputError, match="PETSc options"):
        solve(points, comm, boxsize=1, petsc_options={"pc_type": "no_such_thing"})
    assert solve(points, comm, boxsize=1).statistics["linear_iterations"] == plain


def test_an_unreachable_tolerance_is_an_error():
    """Between twins 2e-6 apart, the last bit of psi moves the face by more than the tolerance."""
    points = np.random.default_rng(9).random((15, 3))
    twins = np.concatenate([points, points + 2e-6 / np.sqrt(3)])
    assert len(solve_transport(twins, boxsize=1, tol=1e-8).psi) == 30
    with pytest.raises(ConvergenceError, match="--tol"):
        solve_transport(twins, boxsize=1, tol=1e-13)


def test_problems_beyond_the_index_type_are_refused(monkeypatch):
    petsc.start_petsc(MPI.COMM_SELF)
    monkeypatch.setattr(petsc.loaded_petsc(), "IntType", np.int32)
    petsc.require_capacity(10**9, 512)
    for count, ranks in ((2**31, 4096), (10**9, 2)):
        with pytest.raises(InputError, match="with-64-bit-indices"):
            petsc.require_capacity(count, ranks)


def test_revived_cells_reach_neighbours_that_are_rebuilt_in_the_same_batch(comm, monkeypatch):
    """A cold start from this first step's psi revives a cell that none of its neighbours names."""
    points = clustered(3000, 1, 100.0)
    box = np.full(3, 100.0)
    saved = []
    monkeypatch.setattr(root_step, "LEAST_ROOT", 1e12)  # the step for the logarithm itself leaves such a psi
    progress = SimpleNamespace(load=lambda starts: None, save=lambda psi, *_: saved.append(psi.copy()))
    Problem(points, None, box, 1e-3, MPI.COMM_SELF, Timings()).solve(progress=progress)
    monkeypatch.setattr(Diagram, "_join_groups", lambda self: pytest.fail("the closure left cells too large"))
    diagram = Problem(my_share(points, comm), None, box, 1e-3, comm, Timings()).diagram
    first = diagram.graph.first_name
    psi = saved[0][first : first + diagram.owned]
    assert diagram.update(psi, np.full(diagram.owned, 1e-6 * box.prod() / 3000), revivals=50)
    assert diagram.revivals > 0


@pytest.mark.parametrize("roughness", [3.0, 1e4])
def test_a_solve_resumes_from_a_psi_that_leaves_many_cells_empty(roughness, comm):
    points = np.random.default_rng(2).random((400, 3)) * 10
    box = np.full(3, 10.0)
    psi = roughness * np.random.default_rng(3).random(400)
    progress = SimpleNamespace(
        load=lambda starts: (psi[starts[comm.rank] : starts[comm.rank + 1]], {}), save=lambda *_, **__: 0
    )
    resumed = Problem(my_share(points, comm), None, box, 1e-7, comm, Timings()).solve(progress=progress)
    afresh = solve_transport(my_share(points, comm), boxsize=box, tol=1e-7, mpicomm=comm)
    np.testing.assert_allclose(resumed.displacement, afresh.displacement, atol=1e-5)

"""The distributed Laplacian and its multigrid, against SciPy's sparse matrices."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import null_space
from support import gather_rows, my_share
from truth import clustered

from mak_mpi import solve_transport
from mak_mpi.parallel.collective import on_root
from mak_mpi.parallel.report import Timings
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.transport import multigrid
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian
from mak_mpi.transport.laplacian import Laplacian
from mak_mpi.transport.petsc import loaded_petsc, start_petsc

pytestmark = pytest.mark.filterwarnings("ignore::mak_mpi.errors.InputWarning")


def voronoi(points, comm):
    diagram = Diagram(Decomposition(my_share(points, comm), None, np.ones(3), comm, 0.0))
    assert diagram.update(np.zeros(diagram.owned))
    return diagram


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def as_matrix(laplacian):
    """The whole of it, on every rank."""
    comm = laplacian.comm
    count = laplacian.rows.count
    first = comm.exscan(count) or 0
    shape = (count, comm.allreduce(count))
    own, foreign = laplacian.assembled(np.int64)
    starts, columns, values = own
    block = sparse.csr_matrix((values, columns + first, starts), shape)
    starts, columns, values = foreign
    block += sparse.csr_matrix((values, columns, starts), shape)
    return sparse.vstack(comm.allgather(block)).tocsr()


def own_part(vector, laplacian):
    first = laplacian.comm.exscan(laplacian.rows.count) or 0
    return vector[first : first + laplacian.rows.count].copy()


def correction(level, residual):
    result = np.empty(len(residual))
    level.correct(residual, result)
    return result


def assert_same(first, second):
    assert abs(first - second).max() < 1e-6 * abs(second).max()


def assert_multiplies_like(laplacian, matrix):
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    product = np.empty(laplacian.rows.count)
    laplacian.multiply(own_part(x, laplacian), product)
    assert_same(gather_rows(product, laplacian.comm), matrix @ x)


def test_products_merging_and_gathering_match_scipy(cleanup, comm):
    laplacian = Laplacian.of_cells(voronoi(clustered(900, 1), comm), cleanup)
    matrix = as_matrix(laplacian)
    assert_multiplies_like(laplacian, matrix)
    for count in (60, 15):  # the graph's whole rows are merged, and then a triangle's
        assert_same(as_matrix(laplacian.gathered(comm.rank // 2 * 2).laplacian), matrix)
        label = np.random.default_rng(comm.rank).integers(-1, count, laplacian.rows.count, np.int32)
        label[::10] = -1
        groups = gather_rows(np.where(label < 0, -1, label + count * comm.rank), comm)
        members = sparse.csr_matrix((groups[:, None] == np.arange(count * comm.size)).astype(float))
        laplacian = laplacian.merged(label, count)
        matrix = members.T @ matrix @ members
        assert_same(as_matrix(laplacian), matrix)
        assert_multiplies_like(laplacian, matrix)


@pytest.mark.parametrize("is_triangle", [False, True])
def test_a_forward_sweep_leaves_its_own_residual(is_triangle, cleanup, comm):
    laplacian = Laplacian.of_cells(voronoi(clustered(400, 7), comm), cleanup)
    if is_triangle:
        laplacian = laplacian.merged(*laplacian.rows.aggregates())
    matrix = as_matrix(laplacian)
    rhs = np.random.default_rng(1).normal(size=matrix.shape[0])
    residual = laplacian.in_scratch(own_part(rhs, laplacian))
    x = np.zeros(laplacian.rows.size)
    laplacian.rows.smooth_forwards(residual, x)
    laplacian.halo.add_to_owners(residual)
    x, residual = (gather_rows(vector[: laplacian.rows.count], comm) for vector in (x, residual))
    np.testing.assert_allclose(residual, rhs - matrix @ x, atol=1e-5)
    if comm.size == 1:
        np.testing.assert_allclose(sparse.tril(matrix) @ x, rhs, atol=1e-5)


def test_aggregates_keep_most_rows_with_their_strongest_neighbour(cleanup):
    laplacian = Laplacian.of_cells(voronoi(clustered(500, 2), MPI.COMM_SELF), cleanup)
    label, count = laplacian.rows.aggregates()
    assert np.mean(label == label[as_matrix(laplacian).toarray().argmin(axis=1)]) > 0.9
    assert set(label) == set(range(count))
    assert count < 250


def test_the_cycle_is_symmetric_and_positive_definite(cleanup, comm, monkeypatch):
    for name, value in {"DIRECT_ROWS": 3, "FEWEST_ROWS_PER_RANK": 20, "GATHERED_RANKS": 2}.items():
        monkeypatch.setattr(multigrid, name, value)
    rng = np.random.default_rng(3)
    points = rng.random((5, 3))
    for scale in (1e-2, 1e-4, 1e-6):  # nested clumps, which aggregates represent exactly, overcorrect the most
        points = np.repeat(points, 4, axis=0) + scale * rng.normal(size=(4 * len(points), 3))
    laplacian = Laplacian.of_cells(voronoi(points, comm), cleanup)
    finest = multigrid.hierarchy(laplacian, singular=True)
    basis = null_space(np.ones((1, len(points)))).T  # of the vectors that sum to 0
    images = np.array([gather_rows(correction(finest, own_part(vector, laplacian)), comm) for vector in basis])
    cycle = basis @ images.T
    np.testing.assert_allclose(cycle, cycle.T, atol=1e-4 * np.abs(cycle).max())
    assert np.linalg.eigvalsh(cycle + cycle.T).min() > 0


def test_ranks_without_active_cells_still_pass_messages_on(comm, monkeypatch):
    monkeypatch.setattr(multigrid, "GATHERED_RANKS", 2)
    start_petsc(comm)
    diagram = voronoi(clustered(600, 4), comm)
    active = np.full(diagram.owned, comm.rank == comm.size - 1) & (np.arange(diagram.owned) > 0)
    change = Hessian(diagram, Timings(), {}).solve(np.ones(diagram.owned), np.full(diagram.owned, 1e-4), active)
    with ExitStack() as cleanup:
        response = as_matrix(Laplacian.of_cells(diagram, cleanup)) @ gather_rows(change, comm)
    np.testing.assert_allclose(response[gather_rows(active, comm)], 1, atol=1e-3)
    assert not change[~active].any()


def test_iterations_hardly_grow_with_the_points_or_the_ranks(comm):
    def iterations(count, comm):
        start_petsc(comm)
        diagram = voronoi(np.random.default_rng(5).random((count, 3)), comm)
        hessian = Hessian(diagram, Timings(), {})
        hessian.solve(1 / count - diagram.volume, 1e-4 * diagram.volume)
        return hessian.iterations

    assert iterations(60000, comm) <= iterations(4000, MPI.COMM_SELF) + 3


@pytest.fixture
def describe_solver(comm, common_path, monkeypatch):
    """A function that gives PETSc's own descriptions of the linear solvers that were set up since its last call."""
    path = common_path / "solver.txt"
    descriptions = []
    make_solver = Hessian._solver

    def described_solver(*arguments, **keywords):
        ksp = make_solver(*arguments, **keywords)
        viewer = loaded_petsc().Viewer().createASCII(str(path), comm=comm)
        ksp.view(viewer)
        viewer.destroy()
        descriptions.append(on_root(comm, path.read_text))
        return ksp

    def take_descriptions():
        text = "".join(descriptions)
        descriptions.clear()
        return text

    monkeypatch.setattr(Hessian, "_solver", described_solver)
    return take_descriptions


@pytest.mark.parametrize(
    ("options", "sign"),
    [
        ({"pc_type": "gamg"}, "type: gamg"),
        ({"pc_type": "mg"}, "type: mg"),
        ({"pc_mg_cycle_type": "w"}, "cycles=w"),
        ({"mg_levels_ksp_max_it": 2, "mg_levels_up_ksp_max_it": 2}, "maximum iterations=2,"),
        ({"ksp_type": "fcg"}, "type: fcg"),
        ({"ksp_type": "pipecg"}, "type: pipecg"),
        ({"ksp_norm_type": "natural"}, "NATURAL norm"),
    ],
    ids=str,
)
def test_other_solvers_are_used_and_reach_the_same_answer(options, sign, describe_solver, comm):
    points = my_share(clustered(2500, 6), comm)
    ours = solve_transport(points, boxsize=1, tol=1e-6, mpicomm=comm)
    assert sign not in describe_solver()
    theirs = solve_transport(points, boxsize=1, tol=1e-6, petsc_options=options, mpicomm=comm)
    assert sign in describe_solver()
    np.testing.assert_allclose(theirs.displacement, ours.displacement, atol=1e-5)
    assert theirs.statistics["linear_iterations"] < 10 * ours.statistics["linear_iterations"]

"""The Laguerre diagram and its Hessian, against Qhull and finite differences."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from mak_mpi._kernels.graph import Graph
from mpi4py import MPI
from scipy.interpolate import BSpline
from support import gather_rows, my_share
from truth import brute_force, clustered, halfspaces, lattice, tetrahedra, whole

from mak_mpi._kernels import cpu, vectorised
from mak_mpi.errors import ConvergenceError
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.report import Timings
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.transport import diagram as diagram_module
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian
from mak_mpi.transport.petsc import start_petsc

BOX = np.array([1.0, 1.3, 0.7])


# The builds differ only within a rank, so the runs on several ranks make do with the fastest and the portable one.
KERNELS = ["avx512", "avx2", "portable"] if MPI.COMM_WORLD.size == 1 else [cpu.instruction_sets()[0], "portable"]


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    if request.param not in cpu.instruction_sets():
        pytest.skip(f"this processor lacks {request.param}")
    monkeypatch.setenv("MAK_MPI_KERNEL", request.param)


class Case:
    """A diagram over all ranks, whose values go in and come out in the order of all the points."""

    def __init__(self, points, comm, box=BOX):
        self.comm = comm
        self.decomposition = Decomposition(my_share(points, comm), None, box, comm, 0.0)
        self.diagram = Diagram(self.decomposition)
        start_petsc(comm)

    def sites(self, values):
        return self.decomposition.to_sites(my_share(values, self.comm))

    def rows(self, values):
        return gather_rows(self.decomposition.to_rows(values), self.comm)

    def cells(self, psi):
        assert self.diagram.update(self.sites(psi))
        return self.rows(self.diagram.volume), self.rows(self.diagram.centroid)

    def volumes(self, psi):
        volume, _ = self.cells(psi)
        return volume


def wavy_psi(points, strength):
    """Smooth and gentle enough to leave every cell alive, yet it moves them off their sites."""
    return strength * (np.sin(2 * np.pi * points / BOX + 1) * (BOX / (2 * np.pi)) ** 2).sum(axis=1)


@pytest.mark.parametrize("count", [1, 2, 3, 9, 40])
def test_cells_match_brute_force(count, kernel, comm):
    points = np.random.default_rng(count).random((count, 3)) * BOX
    case = Case(points, comm)
    for psi in (np.zeros(count), wavy_psi(points, 0.8)):
        volume, centroid = case.cells(psi)
        true_volume, true_centroid = brute_force(points, psi, BOX, range(min(count, 12)))
        np.testing.assert_allclose(volume[:12], true_volume, rtol=1e-9)
        np.testing.assert_allclose(centroid[:12], true_centroid, atol=1e-9)


@pytest.mark.parametrize("jitter", [0, 1e-16, 1e-15, 1e-14, 1e-12, 1e-8])
def test_lattices_at_every_level_of_rounding(jitter, kernel, comm):
    points = (lattice(6, 5, 7) + jitter * np.random.default_rng(0).normal(size=(210, 3))) * BOX
    volume, centroid = Case(points, comm).cells(np.zeros(210))
    np.testing.assert_allclose(volume, BOX.prod() / 210, rtol=1e-11 + 100 * jitter)
    assert np.abs(centroid).max() < 1e-12 + 20 * jitter


def test_the_graph_keeps_ghosts_that_come_one_at_a_time():
    graph = Graph(np.zeros((40, 3)), np.array([0, 40, 60, 60, 200]), 0)
    names = np.arange(199, 39, -1)
    sites = np.random.default_rng(0).random((160, 4))
    for number in (*range(160), 0, 100):
        assert graph.localise(names[[number]], sites[[number]]) == 40 + number
        assert len(graph.site_array()) == graph.size
    assert np.array_equal(graph.site_array()[40:], sites)
    assert np.array_equal(graph.ghost_owner_array(), np.where(names < 60, 1, 3))


def test_a_cell_may_have_thousands_of_facets(kernel, comm):
    shell = np.random.default_rng(1).normal(size=(1500, 3))
    points = np.vstack([np.zeros(3), 0.3 * shell / np.linalg.norm(shell, axis=1)[:, None]]) + 0.5
    volume = Case(points, comm, np.ones(3)).volumes(np.zeros(len(points)))
    assert volume[0] == pytest.approx(4 / 3 * np.pi * 0.15**3, rel=0.02)


def test_a_warm_start_equals_a_cold_one(kernel, comm):
    points = clustered(3000, 2) * BOX
    warm = Case(points, comm)
    nudge = np.zeros(3000)
    nudge[np.argmax(warm.volumes(np.zeros(3000)))] = 1e-7
    for psi in (wavy_psi(points, 0.9), wavy_psi(points, -0.9), wavy_psi(points, -0.9) + 1e3 * nudge):
        np.testing.assert_allclose(warm.volumes(psi), Case(points, comm).volumes(psi), rtol=1e-6, atol=1e-15)


def test_packing_keeps_every_row():
    """Rows of 0 to 60 neighbours, some of which grow while they are packed."""
    random = np.random.default_rng(5)
    graph = Graph(np.zeros((700, 3)), np.array([0, 700]), 0)
    rows = [[] for _ in range(700)]
    for _ in range(3):
        for change in (graph.pack, graph.unpack):
            for site in random.integers(700, size=300):
                for other in random.choice(700, random.choice([1, 5, 20])):
                    graph.link(site, other)
                    if other != site and other not in rows[site]:
                        rows[site].append(other)
            change()
            for site in random.integers(700, size=100):
                marked = np.arange(700) == site
                reached = np.flatnonzero(graph.reached_from(marked.view(np.uint8), 0))
                assert reached.tolist() == sorted([site, *rows[site]])


def walked_share(case):
    return case.comm.allreduce(case.diagram._cells.builder.walked) / case.decomposition.site_count


@pytest.fixture(scope="module")
def many_cells():
    """Boxes of few points are all the clipper's, since their cells reach other periodic images."""
    points = np.random.default_rng(7).random((6000, 3)) * BOX
    psi = wavy_psi(points, 0.3)
    some = range(0, 6000, 2000)
    return points, psi, some, *brute_force(points, psi, BOX, some)


@pytest.mark.parametrize("unit", [1e-9, 1, 3e24])
def test_walked_cells_match_brute_force(unit, many_cells, kernel, comm):
    points, psi, some, true_volume, true_centroid = many_cells
    case = Case(points * unit, comm, BOX * unit)
    assert case.diagram.update(case.sites(psi * unit**2), roughness=1e-3)
    assert case.diagram.roughness == 1e-3
    assert walked_share(case) > 0.9
    np.testing.assert_allclose(case.rows(case.diagram.volume)[some] / unit**3, true_volume, rtol=1e-3)
    volume, centroid = case.cells(psi * unit**2)
    assert walked_share(case) > 0.9
    assert case.diagram.roughness == 0
    np.testing.assert_allclose(volume[some] / unit**3, true_volume, rtol=1e-10)
    np.testing.assert_allclose(centroid[some] / unit, true_centroid, atol=1e-11)


def test_second_rings_leave_the_closure_little_to_do(many_cells, kernel):
    points, psi, *_ = many_cells
    case = Case(points, MPI.COMM_SELF)
    case.volumes(np.zeros(len(points)))
    case.volumes(2 * psi)
    assert 0.9 < walked_share(case) < 1.3


def test_rough_diagrams_give_centroids_on_request(many_cells, kernel, comm):
    points, psi, some, _, true_centroid = many_cells
    case = Case(points, comm)
    case.diagram.keep_rough_centroids()
    assert case.diagram.update(case.sites(psi), roughness=1e-3)
    assert case.diagram.roughness == 1e-3
    np.testing.assert_allclose(case.rows(case.diagram.centroid)[some], true_centroid, atol=1e-4)


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("basis", [[[0, 0, 0]], [[0, 0, 0], [1, 1, 1]], [[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]])
def test_ties_do_not_mislead_the_walk(basis, jitter, kernel, comm):
    """Cubic lattices, also centred in the body and in the faces, that are large enough for the walk."""
    points = np.vstack([lattice(12, 12, 12) + np.array(shift) / 24 for shift in basis])
    case = Case(points + jitter * np.random.default_rng(8).normal(size=points.shape), comm, np.ones(3))
    assert case.diagram.update(np.zeros(case.diagram.owned), roughness=0.01)
    np.testing.assert_allclose(case.rows(case.diagram.volume), 1 / len(points), rtol=0.02)
    volume, centroid = case.cells(np.zeros(len(points)))
    np.testing.assert_allclose(volume, 1 / len(points), rtol=1e-11 + 200 * jitter)
    assert np.abs(centroid).max() < 1e-12 + 20 * jitter


@pytest.mark.parametrize("roughness", [0.1, 1e-3])
def test_rough_cells_are_about_as_good_as_their_roughness(roughness, kernel, comm):
    points = clustered(8000, 9) * BOX
    case = Case(points, comm)
    psi = wavy_psi(points, 0.4)
    assert case.diagram.update(case.sites(psi), roughness=roughness)
    rough = case.rows(case.diagram.volume)
    error = rough / case.volumes(psi) - 1
    assert error.min() > -1e-3, "a rough cell contains the true one"
    assert np.sqrt(np.mean(error**2)) < roughness


def test_groups_that_never_met_are_joined(comm, monkeypatch):
    monkeypatch.setattr(diagram_module, "SEED_REACH", 0)  # every site starts out alone in the box
    points = np.random.default_rng(3).random((25, 3)) * BOX
    volume = Case(points, comm).volumes(np.zeros(25))
    np.testing.assert_allclose(volume, brute_force(points, np.zeros(25), BOX)[0], rtol=1e-9)


def test_an_empty_cell_is_refused_or_revived(kernel, comm):
    points = np.random.default_rng(4).random((200, 3)) * BOX
    case = Case(points, comm)
    sunken = np.where(np.arange(200) % 50 == 7, -0.2, 0.0)
    volume = case.volumes(np.zeros(200))
    assert not case.diagram.update(case.sites(sunken))
    assert case.diagram.update(case.sites(sunken), case.sites(0.05 * volume), revivals=50)
    psi = case.rows(case.diagram.psi)
    revived = case.rows(case.diagram.volume)
    assert np.all(revived > 0.05 * volume)
    np.testing.assert_allclose(revived, Case(points, comm).volumes(psi), rtol=1e-8)


def test_a_diagram_that_fails_its_proof_is_built_once_more_and_then_refused(comm, monkeypatch):
    points = np.random.default_rng(4).random((200, 3)) * BOX
    case = Case(points, comm)
    faults = [1.001]
    close = Diagram._close

    def faulty_close(self, after_sweep):
        is_valid = close(self, after_sweep)
        if faults:
            self.volume *= faults.pop()
        return is_valid

    monkeypatch.setattr(Diagram, "_close", faulty_close)
    assert case.volumes(np.zeros(200)).sum() == pytest.approx(BOX.prod(), rel=1e-9)
    faults += [1.001, 1.001]
    with pytest.raises(ConvergenceError, match="cannot be verified"):
        case.cells(wavy_psi(points, 0.1))


@pytest.mark.parametrize("count", [2, 9, 300])
def test_hessian_matches_finite_differences(count, comm):
    rng = np.random.default_rng(count)
    points = rng.random((count, 3)) * BOX
    change = rng.normal(size=count)
    case = Case(points, comm)
    psi = wavy_psi(points, 0.5)
    change = change - change.mean()
    response = (case.volumes(psi + 1e-8 * change) - case.volumes(psi - 1e-8 * change)) / 2e-8
    case.cells(psi)
    rhs = case.sites(response - response.mean())
    solved = case.rows(Hessian(case.diagram, Timings(), {}).solve(rhs, np.full(len(rhs), 1e-7)))
    np.testing.assert_allclose(solved - solved.mean(), change, atol=1e-4)


def deposit(case, nmesh, growth):
    mesh = Mesh(nmesh, BOX, case.comm)
    values = mesh.zeros()
    for nodes, densities in case.diagram.overlaps(mesh.shape, np.ones(3) * growth):
        mesh.add_at(values, nodes, densities)
    return whole(Field(mesh, values), case.comm)


@pytest.mark.parametrize("points", [clustered(400, 5), lattice(4, 4, 4), lattice(4, 4, 4) + 1 / 16, lattice(1, 1, 1)])
def test_the_mesh_is_uniform_at_growth_zero_and_conserves_mass(points, kernel, comm):
    case = Case(points * BOX, comm)
    is_lattice = len(points) <= 64
    case.cells(wavy_psi(points * BOX, 0 if is_lattice else 0.3))
    np.testing.assert_allclose(deposit(case, (8, 8, 5), 0.0), 1, atol=1e-9)
    assert deposit(case, (7, 16, 9), 0.6).mean() == pytest.approx(1, abs=1e-11)


def test_ranks_share_the_mesh_of_walked_cells(comm):
    points = np.random.default_rng(9).random((1500, 3)) * BOX
    case = Case(points, comm)
    case.cells(wavy_psi(points, 0.3))
    np.testing.assert_allclose(deposit(case, (18, 37, 12), 0.0), 1, rtol=0, atol=1e-11)


def window_fit():
    """The least-squares quadratic through TSC's 27 weights in a voxel, as a function of offsets from its centre."""
    powers = np.array([each for each in product(range(3), repeat=3) if sum(each) <= 2])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    offsets = np.array(list(product(nodes / 2, repeat=3)))
    root_weights = np.sqrt(np.prod(list(product(weights, repeat=3)), axis=1))[:, None]
    tsc = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5])(offsets[:, None] - STEPS).prod(axis=2)
    terms = np.linalg.lstsq((offsets[:, None] ** powers).prod(axis=2) * root_weights, tsc * root_weights, None)[0]
    return lambda at: (at[:, None] ** powers).prod(axis=2) @ terms


STEPS = np.array(list(product((-1, 0, 1), repeat=3)))
QUADRATIC_RULE = np.full((4, 4), (5 - 5**0.5) / 20) + np.eye(4) / 5**0.5  # four points of a tetrahedron


def brute_force_mesh(points, psi, nmesh, growth, sites, first=-np.inf, last=np.inf):
    """What these sites' cells give the nodes, from within the voxels between `first` and `last`."""
    cell = BOX / nmesh
    expected = np.zeros(nmesh)
    window = window_fit()
    for site in sites:
        planes = halfspaces(points, psi, BOX, site)
        reach = (tetrahedra(planes)[0].reshape(-1, 3) * (1 - growth) + points[site]) / cell
        lowest = np.maximum(np.rint(reach.min(axis=0)), first).astype(int)
        highest = np.minimum(np.rint(reach.max(axis=0)), last).astype(int)
        for voxel in np.array(list(product(*map(range, lowest, highest + 1)))):
            low = ((voxel - 0.5) * cell - points[site]) / (1 - growth)
            high = ((voxel + 0.5) * cell - points[site]) / (1 - growth)
            walls = np.column_stack([np.vstack([np.eye(3), -np.eye(3)]), np.r_[-high, low]])
            corners, volumes = tetrahedra(np.vstack([planes, walls]))
            offsets = ((QUADRATIC_RULE @ corners).reshape(-1, 3) * (1 - growth) + points[site]) / cell - voxel
            np.add.at(expected, tuple(((voxel + STEPS) % nmesh).T), np.repeat(volumes / 4, 4) @ window(offsets))
    return expected / cell.prod()


def test_overlaps_match_brute_force(kernel):
    points = np.random.default_rng(6).random((4, 3)) * BOX
    nmesh = np.array([5, 4, 3])
    growth = np.array([0.3, 0.3, 0.15])
    case = Case(points, MPI.COMM_SELF)
    psi = wavy_psi(points, 0.5)
    case.cells(psi)
    expected = brute_force_mesh(points, psi, nmesh, growth, range(4))
    np.testing.assert_allclose(deposit(case, nmesh, growth), expected, atol=1e-7)


def deposit_and_counts(case, nmesh, growth):
    """On one rank: the mesh, and how many cells the clipper and the slicer have taken."""
    source = vectorised("deposit").Overlaps(case.diagram.graph, BOX, nmesh, np.ones(3) * growth)
    values = np.zeros(nmesh)
    while source.done < case.diagram.owned:
        np.add.at(values.ravel(), *source.next_batch(1000))
    return values, source.clipped, source.sliced


SMALL_CELLS = np.random.default_rng(7).random((1000, 3)) * BOX


@cache
def brute_force_node(nmesh, node, growth):
    distances = np.linalg.norm(SMALL_CELLS - np.divide(node, nmesh) * BOX, axis=1)
    near = SMALL_CELLS[np.argsort(distances)[:120]]
    return brute_force_mesh(near, np.zeros(120), nmesh, growth, range(20), np.subtract(node, 1), np.add(node, 1))[node]


def test_a_node_among_walked_cells_matches_brute_force(kernel):
    nmesh = (25, 31, 19)
    node = (12, 15, 9)
    case = Case(SMALL_CELLS, MPI.COMM_SELF)
    case.cells(np.zeros(1000))
    values, clipped, sliced = deposit_and_counts(case, nmesh, 0.3)
    assert clipped < 20 and sliced == 0
    assert values[node] == pytest.approx(brute_force_node(nmesh, node, 0.3), abs=1e-9)


@pytest.mark.parametrize("nmesh", [(2, 3, 2), (15, 19, 10), (34, 45, 33)])
def test_walked_cells_fill_coarse_and_fine_meshes(nmesh, kernel):
    """The finest has more voxels than are kept at once."""
    case = Case(SMALL_CELLS, MPI.COMM_SELF)
    case.cells(wavy_psi(SMALL_CELLS, 0.5))
    values, _, sliced = deposit_and_counts(case, nmesh, 0.0)
    assert sliced < 20
    np.testing.assert_allclose(values, 1, rtol=0, atol=1e-11)


def test_wide_cells_and_narrow_ones_fill_a_mesh_together(kernel):
    case = Case(SMALL_CELLS[:300], MPI.COMM_SELF)
    case.cells(np.zeros(300))
    values, _, sliced = deposit_and_counts(case, (110, 12, 10), 0.0)
    assert 30 < sliced < 270
    np.testing.assert_allclose(values, 1, rtol=0, atol=1e-10)


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-10, 1e-8, 1e-5])
def test_cells_that_touch_the_voxels_walls_fill_the_mesh(jitter, kernel):
    """The faces of a body-centred lattice lie in the walls of some meshes, and pass through their lines and corners."""
    rng = np.random.default_rng(8)
    cubic = lattice(4, 4, 4)
    for points in (cubic, np.vstack([cubic, cubic + 1 / 8])):
        for shift in ([1 / 32, 1 / 32, 1 / 32], [1 / 32, 0.013, 0.4], [0.0123, 0.0123, 0.0123]):
            case = Case((points + shift + jitter * rng.normal(size=points.shape)) % 1 * BOX, MPI.COMM_SELF)
            case.cells(np.zeros(len(points)))
            values, _, _ = deposit_and_counts(case, (16, 16, 16), 0.0)
            np.testing.assert_allclose(values, 1, rtol=0, atol=1e-9)


def test_the_mesh_responds_as_tsc_does(kernel):
    """One cell is the box. Shrunk, it has a product of sincs for its transform."""
    case = Case(np.array([[0.31, 0.2, 0.57]]) * BOX, MPI.COMM_SELF)
    size = 48
    growth = 0.37
    case.cells(np.zeros(1))
    modes = np.abs(np.fft.fftn(deposit(case, (size,) * 3, growth))) / size**3
    for harmonic in np.array([[1, 0, 0], [0, 4, 2], [4, 4, 4], [7, 7, 7], [1, 2, 7]]):
        expected = np.abs(np.sinc(harmonic * (1 - growth)) * np.sinc(harmonic / size) ** 3).prod()
        assert modes[tuple(harmonic)] == pytest.approx(expected, rel=5e-3)

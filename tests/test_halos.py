"""The halo finder against a brute-force search, and its commands and file."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components
from support import call, gather_rows, my_share, run_python

from mak_mpi import Catalog, InputError, InputWarning, LinearSpectrum, find_halos, read_catalog, read_field, simulate
from mak_mpi._kernels import friends
from mak_mpi.halos.theory import halos_per_log_mass
from mak_mpi.io.units import CRITICAL_DENSITY

BOX = np.array([30.0, 21.0, 14.0])
OMEGA_M = 0.3


def clumpy_points(seed):
    """Clumps at random, on the box's corner, edge and face, on the borders of bricks, and a chain through many."""
    rng = np.random.default_rng(seed)
    shares = [(0, 0, 0), (0, 0, 0.4), (0.3, 0, 0.6), (0.5, 0.5, 0.5), (1 / 3, 0.2, 0.2), (3 / 7, 0.5, 0)]
    centres = np.vstack([np.array(shares) * BOX, rng.random((25, 3)) * BOX])
    clumps = [centre + rng.normal(size=(rng.integers(3, 60), 3)) * rng.uniform(0.02, 0.4) for centre in centres]
    chain = np.linspace([27.0, 9.0, 3.0], [35.0, 12.0, 1.0], 40)
    return rng.permutation(np.vstack([*clumps, chain, rng.random((400, 3)) * BOX]))


def brute_force_groups(points, reach, box=None):
    offsets = points[:, None] - points
    if box is not None:
        offsets -= box * np.rint(offsets / box)
    return connected_components(np.linalg.norm(offsets, axis=2) <= reach)[1]


def catalog_of(points, comm, masses=None, first_id=0):
    ids = np.uint64(first_id) + np.arange(len(points), dtype=np.uint64)[::-1]
    velocities = np.sin(np.arange(points.size)).reshape(-1, 3)
    masses = None if masses is None else my_share(masses, comm)
    own = [my_share(rows, comm) for rows in (points, ids, velocities)]
    return Catalog(own[0], own[1], masses, own[2], BOX, 0.0, OMEGA_M, {}), ids, velocities


@pytest.mark.parametrize(("seed", "linking_length"), [(0, 0.2), (1, 0.15), (2, 0.3)])
def test_the_halos_are_those_of_a_brute_force_search(seed, linking_length, comm):
    points = clumpy_points(seed)
    masses = 1 + np.arange(len(points)) % 3 * (seed == 1)
    catalog, ids, velocities = catalog_of(points, comm, masses if seed == 1 else None, first_id=seed * (2**62 + 5))
    halos = find_halos(catalog, linking_length=linking_length, min_particles=4, mpicomm=comm)

    groups = brute_force_groups(points, linking_length * (BOX.prod() / len(points)) ** (1 / 3), BOX)
    members = [np.flatnonzero(groups == group) for group in np.flatnonzero(np.bincount(groups) >= 4)]
    members.sort(key=lambda rows: ids[rows].min())
    assert gather_rows(halos.ids, comm).tolist() == [ids[rows].min() for rows in members]
    assert gather_rows(halos.particle_counts, comm).tolist() == [len(rows) for rows in members]
    unit = OMEGA_M * CRITICAL_DENSITY * BOX.prod() / masses.sum()
    found = [gather_rows(values, comm) for values in (halos.positions, halos.velocities, halos.masses)]
    for rows, position, velocity, mass in zip(members, *found, strict=True):
        offsets = points[rows] - position
        offsets -= BOX * np.rint(offsets / BOX)
        assert np.abs(masses[rows] @ offsets).max() < 1e-9 and np.all((position >= 0) & (position < BOX))
        assert np.allclose(velocity, np.average(velocities[rows], axis=0, weights=masses[rows]))
        assert mass == pytest.approx(masses[rows].sum() * unit)


@pytest.mark.launches
def test_the_same_on_seven_ranks():
    test = f"{__file__}::test_the_halos_are_those_of_a_brute_force_search"
    assert "3 passed" in run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", test, ranks=7).stdout


@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_in_dense_cores_lattices_and_ties(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(600, 3)) * rng.choice([0.01, 0.3, 2], (600, 1)) * rng.choice([0, 1, 1, 5], 3)
    points += rng.integers(0, 3, (600, 1)) * 0.55
    if seed % 2:
        points = np.round(points * 4) / 4  # many at exactly the linking length, and many at one place
    groups, count = friends.find_groups(points, 0.25)
    expected = brute_force_groups(points, 0.25)
    assert count == expected.max() + 1 == len(set(zip(groups, expected, strict=True)))


def test_a_group_that_spans_the_box_is_found_whole_with_a_warning(comm):
    ring = np.linspace([0.0, 10.5, 7.0], [30.0, 10.5, 7.0], 50, endpoint=False)
    with pytest.warns(InputWarning, match="spans much of the box") if comm.rank == 0 else np.errstate():
        halos = find_halos(catalog_of(ring, comm)[0], mpicomm=comm)
    assert gather_rows(halos.particle_counts, comm).tolist() == [50]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"min_particles": 500}, "no group has"), ({"linking_length": 2.5}, "mean spacings"), ({"min_particles": 1}, "2")],
)
def test_what_gives_no_halos_is_refused_on_every_rank(options, words, comm):
    with pytest.raises(InputError, match=words):
        find_halos(catalog_of(clumpy_points(0), comm)[0], mpicomm=comm, **options)


def test_the_counts_follow_a_published_mass_function():
    counts = []
    for seed in (1, 2):
        snapshot = simulate(boxsize=80, ngrid=64, seed=seed, redshift=0.5, steps=15, mpicomm=MPI.COMM_SELF)
        counts.append(np.count_nonzero(find_halos(snapshot, mpicomm=MPI.COMM_SELF).masses > 5e12))
    masses = np.geomspace(5e12, 3e15, 100)
    per_log_mass = halos_per_log_mass(masses, 0.5, snapshot.omega_m, LinearSpectrum.planck15())
    expected = (per_log_mass[1:] + per_log_mass[:-1]) / 2 @ np.diff(np.log(masses)) * 80**3
    assert np.mean(counts) == pytest.approx(expected, rel=0.25)


def test_both_commands_write_the_same_halos_with_their_linear_field(tmp_path, capsys):
    box = ["simulate", "--box", 40, "--ngrid", 24, "--seed", 1, "--steps", 8]
    assert call(*box, "--halos", "--min-particles", 10, "-o", tmp_path / "direct.h5") == 0
    assert call(*box, "-o", tmp_path / "particles.h5") == 0
    assert call("halos", tmp_path / "particles.h5", "--min-particles", 10, "-o", tmp_path / "later.h5") == 0
    direct, later = (
        read_catalog(tmp_path / name, velocities=True, check_box=False) for name in ("direct.h5", "later.h5")
    )
    assert not direct.assumptions and len(direct.ids) > 20 and np.array_equal(direct.ids, later.ids)
    for name in ("positions", "masses", "velocities"):
        np.testing.assert_allclose(getattr(later, name), getattr(direct, name), rtol=1e-6, atol=1e-3)
    assert np.array_equal(read_field(tmp_path / "later.h5").values, read_field(tmp_path / "particles.h5").values)

    def refused(arguments, words):
        return call(*arguments, "-o", tmp_path / "no.h5") == 2 and words in capsys.readouterr().err

    assert refused([*box, "--min-particles", 10], "Add --halos")
    assert refused([*box, "--halos", "--subsample", 0.5], "all the particles")
    assert refused(["halos", tmp_path / "particles.h5", "--to-redshift-space", "z"], "real space")
    with h5py.File(tmp_path / "later.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert refused(["populate", tmp_path / "later.h5"], "version")

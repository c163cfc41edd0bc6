"""MAKReconstruction and IterativeFFTReconstruction, on analytic flows and through pyrecon's calls."""

import copy
import re
import sys
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from support import ROOT, gather_rows, my_share, shared_file
from surveys import CENTRE, cartesian, in_ball, rms, wavy_survey
from truth import lattice

from mak_mpi import InputError, InputWarning, IterativeFFTReconstruction, MAKReconstruction
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.survey.recon.dust_blocks import merged_dust

both = pytest.mark.parametrize("kind", [IterativeFFTReconstruction, MAKReconstruction])
pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")
DATA, RANDOMS = wavy_survey(3000, 1)
BOX = {"nmesh": 40, "boxsize": 400, "boxcenter": CENTRE}


def finished(kind, data=DATA, randoms=RANDOMS, comm=MPI.COMM_SELF, **options):
    catalogues = {"data_positions": my_share(data, comm)}
    catalogues |= {} if randoms is None else {"randoms_positions": my_share(randoms, comm)}
    return kind(**{"f": 0.7, "bias": 2, **BOX} | catalogues | options, mpicomm=comm)


@cache
def plain(kind, **options):
    return finished(kind, **options)


def shifts_of(kind, field="disp+rsd"):
    return plain(kind).read_shifts(DATA, field)


@both
def test_any_number_of_ranks_and_of_calls_gives_the_same_shifts(kind, comm):
    reconstruction = kind(f=0.7, bias=2, mpicomm=comm, **BOX)
    for data, randoms in zip(np.array_split(DATA, 3), np.array_split(RANDOMS, 3), strict=True):
        reconstruction.assign_randoms(my_share(randoms, comm), np.full(len(my_share(randoms, comm)), 0.3))
        reconstruction.assign_data(my_share(data, comm))
    reconstruction.assign_data(my_share(DATA[:50] + 5, comm), np.zeros(len(my_share(DATA[:50], comm))))
    reconstruction.set_density_contrast()
    options = {"tol": 1e-3} if kind is MAKReconstruction else {}
    reconstruction.run(**options)
    shifts = gather_rows(reconstruction.read_shifts(my_share(DATA, comm)), comm)
    expected = plain(kind, **options).read_shifts(DATA)
    np.testing.assert_allclose(shifts, expected, atol=2e-3 if kind is MAKReconstruction else 1e-10)


def test_the_default_rule_comes_close_to_a_fine_solve_and_says_what_it_reached(comm):
    rough, fine = finished(MAKReconstruction, comm=comm), plain(MAKReconstruction, tol=1e-3)
    shifts = gather_rows(rough.read_shifts(my_share(DATA, comm)), comm)
    assert rms(shifts - fine.read_shifts(DATA)) < 0.1 and rms(shifts) > 3
    for done, bounded, tolerance in ((rough, "rms_volume_error", 0.1), (fine, "max_volume_error", 1e-3)):
        assert (done.statistics["bounded_error"], done.statistics["tolerance"]) == (bounded, tolerance)
        assert done.statistics[bounded] <= tolerance
    assert rough.statistics["max_volume_error"] > 0.01 and rough.statistics["diagrams"] <= 3
    assert fine.statistics["overlap"] < 1e-9 < rough.statistics["overlap"] < 1e-4


@both
def test_the_fields_add_up_and_the_distortion_is_radial(kind):
    disp, rsd = shifts_of(kind, "disp"), shifts_of(kind, "rsd")
    np.testing.assert_allclose(disp + rsd, shifts_of(kind), atol=1e-12)
    np.testing.assert_allclose(np.cross(rsd, DATA), 0, atol=1e-9)
    np.testing.assert_allclose(plain(kind).read_shifted_positions(DATA, field="RSD"), DATA - rsd)
    assert rms(rsd) > 0.3


@both
def test_a_rotation_of_the_sky_turns_the_shifts_with_it(kind):
    turn = Rotation.from_rotvec([0.3, -1.4, 0.5])  # nearly over the pole
    fine = {"nmesh": 80, "boxsize": 480} | ({"dust_spacing": 6, "tol": 0.03} if kind is MAKReconstruction else {})
    shifts = finished(kind, **fine).read_shifts(DATA)
    turned = finished(kind, turn.apply(DATA), turn.apply(RANDOMS), boxcenter=turn.apply(CENTRE), **fine)
    difference = turn.inv().apply(turned.read_shifts(turn.apply(DATA))) - shifts
    assert rms(shifts) > 2.5
    # The lattice's noise at the galaxies is about 1 Mpc/h. The standard method sees only the box's images turn.
    assert rms(difference) < (1.1 if kind is MAKReconstruction else 0.15)


@both
def test_unclustered_galaxies_move_as_their_shot_noise_implies(kind):
    """Each galaxy pulls with the volume 1 / (n b). Beyond the smoothing, the pulls add in quadrature."""
    radius, count, inner = 120, 3000, in_ball(2000, 60, 0) + CENTRE
    moves = [finished(kind, in_ball(count, radius, seed) + CENTRE, f=0).read_shifts(inner) for seed in range(2, 6)]
    density = count / (4 / 3 * np.pi * radius**3)
    # The integral of exp(-k^2 R^2) / k^2 over all k, with 10% more noise from the randoms. The survey's edge cuts it.
    blur = 15 if kind is IterativeFFTReconstruction else 7
    unbounded = np.sqrt(1.1 / density / (4 * np.pi**1.5 * blur)) / 2
    assert 0.7 * unbounded < rms(moves) < 1.25 * unbounded


@both
@pytest.mark.parametrize("bias", [2.0, 1.0, 0.8])
def test_a_spherical_overdensity_gives_its_infall(kind, bias):
    """Matter within r came from q(r), and the linear method should find (q^3 - r^3) / 3 r^2."""
    start = (lattice(47, 47, 47) - 0.5) * 300 + 1.3
    start = start[np.linalg.norm(start, axis=1) < 150]
    radii = np.linalg.norm(start, axis=1)
    enclosed = 0.25 * np.exp(-((radii / 70) ** 2))  # the mean contrast within r
    weights = 1 + bias * enclosed * (1 - 2 / 3 * (radii / 70) ** 2)
    options = {"f": 0, "bias": bias, "data_weights": weights, "smoothing_radius": 5, "check_catalogs": False}
    options |= {"dust_spacing": 9, "tol": 0.03} if kind is MAKReconstruction else {}
    reconstruction = finished(kind, start + CENTRE, start + CENTRE, nmesh=80, **options)
    probes = in_ball(500, 90, 0)
    r = np.linalg.norm(probes, axis=1)[:, None]
    contrast = 0.25 * np.exp(-((r / 70) ** 2))
    expected = -probes * (np.cbrt(1 + contrast) - 1 if kind is MAKReconstruction else contrast / 3)
    shifts = reconstruction.read_shifts(probes + CENTRE)
    assert np.vdot(shifts, expected) / np.vdot(expected, expected) == pytest.approx(0.98, abs=0.04)  # it is smoothed
    assert rms(shifts - expected) < (0.1 if bias > 1 else 0.2) * rms(expected)  # thin dust is noisier


@both
@pytest.mark.parametrize(("los", "mu2"), [("y", 1), (0, 0), ([1, 1, 0], 0.5)])
@pytest.mark.parametrize(("f", "bias"), [(0.8, 2), (1.0, 0.8)])
def test_a_periodic_wave_in_redshift_space(kind, los, mu2, f, bias):
    points = lattice(8, 64, 8) * 400 + 0.7
    phase = 2 * np.pi * points[:, 1] / 400
    weights = 1 + 0.02 * (bias + f * mu2) * np.cos(phase)
    options = {"los": los, "f": f, "bias": bias, "wrap": True, "smoothing_radius": 4, "nmesh": (8, 64, 8)}
    reconstruction = finished(kind, points, None, data_weights=weights, boxcenter=200, niterations=8, **options)
    shifts = reconstruction.read_shifts(points + 400, "disp")
    assert 2 * np.mean(shifts[:, 1] * np.sin(phase)) == pytest.approx(-0.02 * 400 / (2 * np.pi), rel=0.03)
    assert np.all(np.abs(reconstruction.read_shifted_positions(points - 400) - 200) <= 200)


@both
def test_growth_and_bias_may_depend_on_distance(kind):
    from scipy.interpolate import interp1d

    within_the_survey = interp1d([179, 421], [2.0, 2.0])  # it raises outside its range
    same = finished(kind, f=lambda r: 0.7, bias=within_the_survey)
    np.testing.assert_allclose(same.read_shifts(DATA), shifts_of(kind), atol=1e-5)
    varying = finished(kind, f=lambda r: 0.7 * (r > 300), bias=lambda r: np.where(r > 300, 2.0, 200.0))
    near, far = (abs(np.linalg.norm(DATA, axis=1) - at) < 30 for at in (220, 380))
    assert not varying.read_shifts(DATA, "rsd")[near].any()
    assert rms(varying.read_shifts(DATA)[near]) < 0.3 * rms(shifts_of(kind)[near])
    assert rms(varying.read_shifts(DATA)[far] - shifts_of(kind)[far]) < 0.5 * rms(shifts_of(kind)[far])


def stepwise(kind, prepare, **options):
    """The plain reconstruction, with one more call before its contrast is set."""
    reconstruction = kind(mpicomm=MPI.COMM_SELF, **BOX | options)
    reconstruction.assign_data(DATA)
    reconstruction.assign_randoms(RANDOMS)
    prepare(reconstruction)
    reconstruction.set_density_contrast()
    return reconstruction


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({}, {"f": 0.7, "bias": 2}),
        ({"f": 0.1, "bias": 2}, {"f": 0.7}),
        ({"f": 0.7, "bias": 5}, {"bias": 2}),
        ({"f": 0.1, "bias": 2}, {"beta": 0.35}),
        ({"f": 0.1, "bias": 5}, {"bias": 2, "beta": 0.35}),
    ],
)
def test_set_cosmo_changes_what_it_is_given_and_keeps_the_rest(before, change):
    reconstruction = stepwise(IterativeFFTReconstruction, lambda made: made.set_cosmo(**change), **before)
    reconstruction.run()
    assert (reconstruction.f, reconstruction.bias, reconstruction.beta) == (0.7, 2, 0.35)
    np.testing.assert_allclose(reconstruction.read_shifts(DATA), shifts_of(IterativeFFTReconstruction), atol=1e-12)
    with pytest.raises(InputError, match="set_cosmo came after"):
        reconstruction.set_cosmo(f=0.5)


def test_beta_follows_a_bias_that_depends_on_distance():
    reconstruction = IterativeFFTReconstruction(f=0.6, bias=lambda r: r / 100, **BOX)
    np.testing.assert_allclose(reconstruction.beta(np.array([100.0, 300.0])), [0.6, 0.2])
    with pytest.raises(InputError, match="a bias that is a number"):
        reconstruction.set_cosmo(beta=0.3)


@pytest.mark.parametrize(("los", "direction"), [("y", [0, 1, 0]), ([0, 3, 4], [0, 0.6, 0.8]), (None, None)])
def test_set_los_turns_the_distortion(los, direction):
    reconstruction = stepwise(IterativeFFTReconstruction, lambda made: made.set_los(los), f=0.7, bias=2, los="x")
    reconstruction.run()
    sight = DATA / np.linalg.norm(DATA, axis=1)[:, None] if direction is None else np.array(direction)
    along = np.sum(reconstruction.read_shifts(DATA, "disp") * sight, axis=1)
    np.testing.assert_allclose(reconstruction.read_shifts(DATA, "rsd"), 0.7 * along[:, None] * sight, atol=1e-12)
    assert np.std(along) > 0.5
    with pytest.raises(InputError, match="set_los came after"):
        reconstruction.set_los("z")


@pytest.mark.parametrize(("resampler", "order"), [("ngp", 1), ("cic", 2), ("tsc", 3), ("pcs", 4)])
def test_the_resampler_damps_a_wave_by_its_window_twice(resampler, order):
    """Once as the galaxies are painted, and once as the shifts are read."""
    points = lattice(4, 256, 4) * 400 + 0.7
    k = 2 * np.pi * 3 / 400
    weights = 1 + 0.1 * np.cos(k * points[:, 1])
    options = {"f": 0, "bias": 1, "nmesh": (4, 16, 4), "boxcenter": 200, "wrap": True, "smoothing_radius": 1e-3}
    options |= {"resampler": resampler, "data_weights": weights, "check_catalogs": False}
    shifts = finished(IterativeFFTReconstruction, points, None, **options).read_shifts(points)
    amplitude = -2 * np.mean(shifts[:, 1] * np.sin(k * points[:, 1]))
    assert amplitude == pytest.approx(0.1 / k * np.sinc(3 / 16) ** (2 * order), rel=0.005)


def test_a_run_that_fails_can_be_called_again(tmp_path):
    reconstruction = stepwise(MAKReconstruction, lambda _: None, f=0.7, bias=2)
    (tmp_path / "checkpoint").write_text("not a checkpoint")
    with pytest.raises(InputError):
        reconstruction.run(checkpoint=tmp_path / "checkpoint")
    assert reconstruction.statistics == {}
    reconstruction.run()
    np.testing.assert_allclose(reconstruction.read_shifts(DATA), shifts_of(MAKReconstruction), atol=1e-10)
    assert reconstruction.statistics["rms_volume_error"] < 0.1


def test_a_user_s_extension_of_the_standard_class_can_be_combined_with_mak():
    class Extended(IterativeFFTReconstruction):
        def galaxies_shifts(self):
            return self.read_shifts(DATA)

    class ExtendedMak(Extended, MAKReconstruction):
        pass

    np.testing.assert_allclose(finished(ExtendedMak).galaxies_shifts(), shifts_of(MAKReconstruction), atol=1e-10)


@both
def test_an_object_and_its_copy_both_run(kind):
    original = stepwise(kind, lambda _: None, f=0.7, bias=2)
    for reconstruction in (copy.copy(original), original):
        reconstruction.run()
        np.testing.assert_allclose(reconstruction.read_shifts(DATA), shifts_of(kind), atol=1e-10)


@pytest.mark.parametrize("layout", ["pos", "xyz", "rdd"])
def test_layouts_and_mpiroot(layout, comm):
    def laid_out(points):
        r = np.linalg.norm(points, axis=1)
        sky = [np.degrees(np.arctan2(points[:, 1], points[:, 0])) % 360, np.degrees(np.arcsin(points[:, 2] / r)), r]
        return {"pos": points, "xyz": list(points.T), "rdd": sky}[layout] if comm.rank == root else None

    root = comm.size - 1
    catalogues = {"data_positions": laid_out(DATA), "randoms_positions": laid_out(RANDOMS)}
    weights = np.ones(len(DATA)) if comm.rank == root else None
    reconstruction = IterativeFFTReconstruction(
        0.7, 2, position_type=layout, mpiroot=root, data_weights=weights, nthreads=4, **BOX, **catalogues
    )
    moved = reconstruction.read_shifted_positions(laid_out(DATA))
    expected = DATA - shifts_of(IterativeFFTReconstruction)
    if comm.rank == root:
        moved = {"pos": np.asarray, "xyz": np.transpose, "rdd": lambda sky: cartesian(*sky)}[layout](moved)
        np.testing.assert_allclose(moved, expected, atol=1e-8)
    assert (moved is None) == (comm.rank != root)
    mine = reconstruction.read_shifted_positions(my_share(DATA, comm), position_type="pos", mpiroot=None)
    np.testing.assert_allclose(mine, my_share(expected, comm), atol=1e-8)


def test_the_box_is_chosen_as_pyrecon_chooses_it(comm):
    corners = my_share(np.array([[0.0, 10, -20], [100, 60, 20]]), comm)
    for options, nmesh, size in (
        ({"nmesh": 8}, 8, [200, 100, 80]),
        ({"cellsize": 7, "boxpad": 1.5}, [22, 12, 10], [154, 84, 70]),
        ({"cellsize": 20, "nmesh": 8}, 8, 160),
    ):
        box = IterativeFFTReconstruction(positions=corners, **options)
        assert np.all(box.nmesh == nmesh) and np.allclose(box.boxsize, size) and np.allclose(box.boxcenter, [50, 35, 0])


@both
def test_calls_out_of_order_say_what_to_call(kind, comm):
    reconstruction, data = kind(f=0.7, bias=2, **BOX), my_share(DATA, comm)

    def refused(message, call, *arguments):
        with pytest.raises(InputError, match=message):
            call(*arguments)

    refused("Call assign_data", reconstruction.set_density_contrast)
    reconstruction.assign_data(data)
    reconstruction.assign_randoms(my_share(RANDOMS, comm))
    refused("Call set_density_contrast", reconstruction.run)
    reconstruction.set_density_contrast()
    refused("Call run", reconstruction.read_shifts, data)
    for call in (reconstruction.assign_data, reconstruction.assign_randoms):
        refused("after set_density_contrast", call, data)
    refused("after set_density_contrast", reconstruction.set_density_contrast)
    reconstruction.run()
    refused("called already", reconstruction.run)
    refused("Choose one of", reconstruction.read_shifts, data, "velocity")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boxsize": 200}, "the box is too small"),
        ({"data": np.vstack([DATA, [np.nan, 0, 0]])}, f"row {len(DATA)} has a position that is not finite"),
        ({"data": DATA[:, :2]}, "shape"),
        ({"bias": 0}, "the bias is 0"),
        ({"bias": lambda r: 300 - r}, "the bias is -"),
        ({"f": None}, "f and bias"),
        ({"los": [0, 0, 0]}, "los is"),
        ({"nmesh": None}, "nmesh or cellsize"),
        ({"nmesh": 90000}, "GB on a node"),
        ({"ran_min": 1e6}, "ran_min"),
        ({"data_positions": None, "randoms": None, "smothing": 1}, "smothing is unknown"),
    ],
)
def test_bad_arguments_are_refused_on_every_rank(options, message, comm):
    with pytest.raises(InputError, match=message):
        finished(MAKReconstruction, comm=comm, **options)


@pytest.mark.parametrize(("value", "message"), [(-1, "row 2999 has a negative weight"), (np.nan, "not finite")])
def test_bad_weights_are_refused(value, message, comm):
    weights = np.append(np.ones(2999), value)
    with pytest.raises(InputError, match=message):
        MAKReconstruction(**BOX).assign_data(my_share(RANDOMS[:3000], comm), my_share(weights, comm))


@pytest.mark.parametrize(
    ("data", "randoms", "message"),
    [
        (DATA, RANDOMS[RANDOMS[:, 1] > -60], "no randoms"),
        (DATA[DATA[:, 1] > -20], RANDOMS, "footprints differ"),
        (DATA[DATA[:, 0] < 330], RANDOMS, r"n\(z\) differs"),
        (DATA, RANDOMS[:4000], "too few randoms"),
        (DATA, None, "Assign randoms"),
    ],
)
def test_catalogues_that_do_not_match_give_a_warning(data, randoms, message):
    with pytest.warns(InputWarning) as caught:
        finished(IterativeFFTReconstruction, data, randoms)
    assert any(re.search(message, str(each.message)) for each in caught)
    finished(IterativeFFTReconstruction, data, randoms, check_catalogs=False)


@pytest.mark.parametrize("seed", range(4))
def test_merged_dust_tiles_the_lattice_and_keeps_the_survey_fine(seed, comm):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 70, 3))
    occupied, mesh = np.zeros(shape, bool), Mesh(shape, 1, comm)
    occupied[tuple(rng.integers(shape, size=(3, 3)).T)] = True
    dust = merged_dust(mesh, occupied[mesh.block])
    nodes, centres, counts = (gather_rows(each, comm) for each in (dust.nodes, dust.centres, dust.node_counts))
    assert counts.sum() == occupied.size and len(np.unique(centres, axis=0)) == len(centres)
    np.testing.assert_allclose(counts @ centres / counts.sum(), (np.array(shape) - 1) / 2)
    for axis in range(3):
        assert set(np.flatnonzero(np.roll(occupied, 1, axis) | np.roll(occupied, -1, axis))) <= set(nodes)
    assert len(centres) < max(3000, occupied.size / 8)


@pytest.mark.parametrize(
    ("sample", "least", "pyrecon"),
    [
        ("dense", [0.915, 0.845, 0.735, 0.595], {15: [0.906, 0.800, 0.637, 0.459], 7: [0.910, 0.842, 0.725, 0.575]}),
        ("sparse", [0.848, 0.725, 0.564, 0.385], {15: [0.842, 0.690, 0.512, 0.334]}),
    ],
)
def test_scores_on_the_mock_survey(sample, least, pyrecon, monkeypatch):
    folder = shared_file("data/survey-mock")
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks/peer"), *sys.path])
    from survey_mock import Mock

    mock = Mock(folder, sample)

    def score(kind, radius):
        options = {"f": mock.growth_rate, "bias": mock.bias, "nmesh": 128, "boxsize": 600, "boxcenter": [280, 0, 0]}
        options |= {"data_weights": mock.data_weights, "randoms_weights": mock.randoms_weights}
        done = finished(kind, mock.data, mock.randoms, smoothing_radius=radius, **options)
        return mock.score(done.read_shifted_positions(mock.data), done.read_shifted_positions(mock.randoms, "disp"))[
            1:5
        ]

    assert np.all(score(MAKReconstruction, 7) >= least)
    for radius, expected in pyrecon.items():
        np.testing.assert_allclose(score(IterativeFFTReconstruction, radius), expected, atol=0.002)

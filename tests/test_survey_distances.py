"""From a survey's catalogues or its folder to a fit, and the tables of multipoles on the way."""

import json

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from support import call, my_share

import mak_mpi
from mak_mpi import InputError

ALONE = MPI.COMM_SELF
COARSE = ["--cellsize", 10]


@pytest.fixture(autouse=True, scope="module")
def coarse_windows():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mak_mpi.survey.spectra.window.MOST_VOXELS", 3e5)
        patch.setattr("mak_mpi.survey.spectra.window.MOST_NEAR_VOXELS", 3e5)
        yield


def small_survey(comm):
    options = {"boxsize": 400, "ngrid": 48, "redshift": 0.5, "steps": 3, "subsample": 0.15, "tracer_bias": 1.8}
    snapshot = mak_mpi.simulate(seed=3, mpicomm=comm, **options)
    footprint = {"zrange": (0.44, 0.58), "ra_range": (-7, 7), "dec_range": (-7, 7), "density": 2.4e-4}
    return mak_mpi.mock_survey(snapshot, seed=1, randoms_factor=10, mpicomm=comm, **footprint)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    mock = small_survey(ALONE)
    for name, positions in (("g.fits", mock.data_positions), ("r.fits", mock.randoms_positions)):
        Table(positions, names=["x", "y", "z"]).write(folder / name)
    job = ["survey", folder / "g.fits", "--randoms", folder / "r.fits", "--bias", 1.8, "--estimator", "calibrated"]
    assert call(*job, "-o", folder / "recon") == 0
    return folder / "recon"


def record_in(folder):
    return json.loads((folder / "distances.json").read_text())


@pytest.mark.filterwarnings("ignore::mak_mpi.InputWarning")
def test_a_folder_its_files_and_its_table_give_one_fit(run, tmp_path):
    options = [*COARSE, "--eisenstein-hu", "--isotropic"]
    assert call("distances", run, *options, "-o", tmp_path / "folder") == 0
    record = record_in(tmp_path / "folder")
    assert record["settings"]["method"] == "mak" and record["settings"]["convention"] == "recsym"
    assert record["redshift"] == pytest.approx(0.515, abs=0.005) and record["before_reconstruction"]["chi2"] > 0
    assert (tmp_path / "folder/distances.png").stat().st_size > 15_000

    by_name = [run / "g.fits", "--randoms", run.parent / "r.fits", "--shifted-randoms", run / "r.fits"]
    assert call("distances", *by_name, *options, "-o", tmp_path / "named") == 0
    assert call("multipoles", run, "--xi", *COARSE, "-o", tmp_path / "xi.txt") == 0
    table = ["--measured", tmp_path / "xi.txt", "--covariance", tmp_path / "folder/covariance.txt", "--method", "mak"]
    table += ["--redshift", record["redshift"], "--omega-m", record["fiducial"]["omega_m"], *options[2:]]
    assert call("distances", *table, "-o", tmp_path / "table") == 0
    by_function = mak_mpi.distances(run, cellsize=10, spectrum=mak_mpi.LinearSpectrum.planck15(), isotropic=True)
    by_function.save(tmp_path / "function")
    for name in ("named", "table", "function"):
        assert record_in(tmp_path / name)["chi2"] == pytest.approx(record["chi2"], rel=1e-4)


def test_the_linear_field_is_fitted_by_its_spectrum(run, tmp_path):
    assert call("distances", run, "--linear", *COARSE, "--eisenstein-hu", "--isotropic", "-o", tmp_path / "bao") == 0
    record = record_in(tmp_path / "bao")
    assert record["settings"]["statistic"] == "power" and record["best_fit"]["growth_rate"] == pytest.approx(
        0, abs=1e-3
    )
    bins = ["--kmin", 0, "--kmax", 0.2, "--dk", 0.01]
    assert call("multipoles", run, "--linear", *bins, "--window", tmp_path / "q.txt", "-o", tmp_path / "p.txt") == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "q.txt"), np.loadtxt(tmp_path / "bao/window.txt"))
    of_catalog = mak_mpi.read_power_spectrum(tmp_path / "p.txt")
    k, of_mesh, _ = np.loadtxt(tmp_path / "bao/measured.txt").T
    assert np.median(of_catalog.power / np.interp(of_catalog.k, k, of_mesh)) == pytest.approx(1, abs=0.05)


def test_the_window_matrix_keeps_white_noise_white(run, tmp_path):
    outputs = ["--window", tmp_path / "q.txt", "--window-matrix", tmp_path / "m.npz", "-o", tmp_path / "p.txt"]
    assert call("multipoles", run, "--before", "--kmin", 0.05, "--kmax", 0.3, *outputs) == 0
    at_zero = np.loadtxt(tmp_path / "q.txt")[0, 1]
    assert at_zero == pytest.approx(1, abs=0.1)
    stored = np.load(tmp_path / "m.npz")
    of_white_noise = stored["matrix"][:, :, 0].sum(axis=-1)
    np.testing.assert_allclose(of_white_noise[0], at_zero, rtol=0.02)
    assert np.abs(of_white_noise[1:]).max() < 0.03


@pytest.mark.filterwarnings("ignore::mak_mpi.InputWarning")
def test_positions_give_the_same_fit_on_any_ranks(comm):
    mock = small_survey(ALONE) if comm.rank == 0 else None
    galaxies, randoms = comm.bcast(mock and (mock.data_positions, mock.randoms_positions))
    options = {"omega_m": 0.307494, "cellsize": 10, "isotropic": True, "statistic": "power"}
    shares = {"data_positions": my_share(galaxies, comm), "randoms_positions": my_share(randoms, comm)}
    together = mak_mpi.distances(mpicomm=comm, **shares, **options)
    assert 0.3 < together.chi2 / together.degrees_of_freedom < 2.5
    if comm.rank == 0:
        alone = mak_mpi.distances(data_positions=galaxies, randoms_positions=randoms, mpicomm=ALONE, **options)
        assert together.chi2 == pytest.approx(alone.chi2, rel=2e-3)
    with pytest.raises(InputError, match="Give --convention"):
        mak_mpi.distances(shifted_positions=shares["randoms_positions"], mpicomm=comm, **shares, **options)


@pytest.mark.parametrize(
    ("command", "more", "words"),
    [
        ("distances", ["--convention", "reciso"], "was made with the convention recsym"),
        ("distances", ["--omega-m", 0.25], "another cosmology"),
        ("distances", ["--box", 100], "only for a --measured table"),
        ("multipoles", ["--xi", "--dk", 0.01], "does not apply with --xi"),
        ("multipoles", ["--dr", 5], "does not apply without --xi"),
        ("multipoles", ["--xi", "--rmax", 5000], "largest separation"),
    ],
)
def test_mistakes_are_named(run, tmp_path, capsys, command, more, words):
    assert call(command, run, *more, "-o", tmp_path / "out") == 2 and words in capsys.readouterr().err

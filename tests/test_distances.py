"""The fit of the BAO, against a model that is written out here, and against eBOSS's published distances."""

import json
from functools import cache

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from numpy.polynomial.legendre import Legendre
from scipy.optimize import least_squares
from scipy.special import spherical_jn
from support import call, shared_file

import mak_mpi
from mak_mpi import InputError, InputWarning, LinearSpectrum, distances
from mak_mpi.bao.distances.covariance import TableCovariance
from mak_mpi.bao.distances.files import read_measurement
from mak_mpi.bao.distances.model import Epoch, Likelihood
from mak_mpi.bao.distances.settings import FitSettings
from mak_mpi.bao.distances.template import built_in_template, camb_template, template_of
from mak_mpi.cosmology.growth import Background

REDSHIFT = 0.6
UNIVERSE = {"redshift": REDSHIFT, "omega_m": 0.31}
K = np.arange(0.0125, 0.32, 0.005)
S = np.arange(42.0, 170, 4)
VOLUME = 3e9  # (Mpc/h)^3
SHOT_NOISE = 2500.0


def model(k, alpha_par=1.0, alpha_perp=1.0, wiggles=1.0, smoothing=None):
    """The monopole and the quadrupole, from the wavevector's own components."""
    mu = np.linspace(0.005, 0.995, 100)
    along = np.outer(k, mu)
    across = np.outer(k, np.sqrt(1 - mu**2))
    true_k = np.hypot(along / alpha_par, across / alpha_perp)
    background = Background(0.31)
    f = background.growth_rate_at_redshift(REDSHIFT)
    if smoothing:
        f = f * (1 - np.exp(-((k[:, None] * smoothing) ** 2) / 2))
    template = built_in_template()
    damping = np.exp(-((6 * along / alpha_par) ** 2 + (3 * across / alpha_perp) ** 2) / 2)
    power = (2 + f * mu**2) ** 2 * template.smooth(k)[:, None] / (1 + (2 * along) ** 2 / 2) ** 2
    power += wiggles * (2 + f * (along / alpha_par / true_k) ** 2) ** 2 * template.wiggles(true_k) * damping
    power *= background.growth_at_redshift(REDSHIFT) ** 2
    return np.array([(2 * order + 1) * np.mean(power * Legendre.basis(order)(mu), axis=1) for order in (0, 2)])


def variances(k, width):
    return np.outer([1, 5], 2 * (model(k)[0] + SHOT_NOISE) ** 2 * 2 * np.pi**2 / (VOLUME * k**2 * width))


@cache
def to_separations():
    k = np.arange(0.0005, 3, 0.001)
    radii = S[:, None, None] + np.array([-1.6, -0.8, 0, 0.8, 1.6])[:, None]
    weights = k**2 * 0.001 / (2 * np.pi**2) * np.exp(-((k / 1.5) ** 4))
    kernels = [
        sign * np.average(spherical_jn(n, k * radii), 1, radii**2 + 0 * k) * weights for n, sign in ((0, 1), (2, -1))
    ]
    return k, kernels


def table_and_covariance(statistic, **changes):
    if statistic == "power":
        bins = K[:, None] + np.linspace(-0.002, 0.002, 5)
        values = np.average(model(bins.ravel(), **changes).reshape(2, *bins.shape), 2, np.array([bins**2] * 2))
        return np.column_stack([K, *values]), np.diag(variances(K, 0.005).ravel())
    k, kernels = to_separations()
    values = [kernel @ each for kernel, each in zip(kernels, model(k, **changes), strict=True)]
    blocks = [(kernel * each) @ kernel.T for kernel, each in zip(kernels, variances(k, 0.001), strict=True)]
    return np.column_stack([S, *values]), np.block([[blocks[0], 0 * blocks[0]], [0 * blocks[0], blocks[1]]])


def noisy(table, covariance, seed):
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=len(covariance))
    return table + np.column_stack([0 * table[:, 0], *noise.reshape(2, -1)])


def fit(table, covariance, **options):
    return distances(measured=table, covariance=covariance, **UNIVERSE, **({"convention": "recsym"} | options))


@pytest.mark.filterwarnings("ignore:chi")
@pytest.mark.parametrize(("statistic", "smoothing"), [("power", None), ("correlation", None), ("correlation", 15.0)])
def test_the_alphas_and_the_distances_of_a_model_come_back(statistic, smoothing):
    table, covariance = table_and_covariance(statistic, alpha_par=1.04, alpha_perp=0.97, smoothing=smoothing)
    options = {"convention": "reciso", "smoothing": smoothing} if smoothing else {}
    result = fit(table, covariance / 100, **options)
    assert result.chi2 < 3 and result.detection == "detected"
    assert (result.alpha_par.value, result.alpha_perp.value) == pytest.approx((1.04, 0.97), abs=4e-4)
    assert result.alpha_iso.value == pytest.approx((1.04 * 0.97**2) ** (1 / 3), abs=3e-4)
    assert result.alpha_ap.value == pytest.approx(1.04 / 0.97, abs=6e-4)
    universe = FlatLambdaCDM(100, 0.31)
    horizon = built_in_template().sound_horizon
    assert result.dm_over_rd.value == pytest.approx(0.97 * universe.comoving_distance(REDSHIFT).value / horizon, 5e-4)
    assert result.dh_over_rd.value == pytest.approx(1.04 * 2997.92458 / universe.efunc(REDSHIFT) / horizon, 5e-4)
    assert -0.6 < result.covariance[0, 1] / result.dm_over_rd.error / result.dh_over_rd.error < -0.3


@pytest.mark.filterwarnings("ignore::mak_mpi.InputWarning")
def test_the_errors_are_the_scatter_and_no_wiggles_give_no_number():
    table, covariance = table_and_covariance("correlation")
    results = [fit(noisy(table, covariance, seed), covariance, isotropic=True) for seed in range(60)]
    pulls = [(each.alpha_iso.value - 1) / each.alpha_iso.error for each in results]
    assert np.std(pulls) == pytest.approx(1, abs=0.25) and abs(np.mean(pulls)) < 0.4
    assert np.mean([each.chi2 / each.degrees_of_freedom for each in results]) == pytest.approx(1, abs=0.12)
    smooth, _ = table_and_covariance("correlation", wiggles=0)
    for seed in range(10):
        result = fit(noisy(smooth, covariance, seed), covariance, isotropic=True)
        assert result.detection == "none" and result.alpha_iso is None and result.covariance is None


@pytest.mark.filterwarnings("ignore::mak_mpi.InputWarning")
def test_each_doubt_is_said():
    table, covariance = table_and_covariance("correlation")
    with pytest.warns(InputWarning, match="peak is weak"):
        fit(noisy(table, covariance, 0), 12 * covariance, isotropic=True)
    with pytest.warns(InputWarning, match="does not fit"):
        fit(noisy(table, 3 * covariance, 0), covariance, isotropic=True)
    with pytest.warns(InputWarning, match="errors mean nothing"):
        fit(noisy(table, 100 * covariance, 0), covariance, isotropic=True)
    with pytest.warns(InputWarning, match="alpha_iso reaches the edge"):
        fit(table_and_covariance("correlation", alpha_par=0.79, alpha_perp=0.79)[0], covariance, isotropic=True)
    nearer, _ = table_and_covariance("correlation", alpha_par=1.15, alpha_perp=1.15, wiggles=0.6)
    further, _ = table_and_covariance("correlation", alpha_par=0.87, alpha_perp=0.87, wiggles=1.3)
    smooth, _ = table_and_covariance("correlation", wiggles=0)
    with pytest.warns(InputWarning, match="second minimum"):
        fit(nearer + further - smooth, 4 * covariance, isotropic=True)


def test_hartlap_s_and_percival_s_factors_are_those_of_random_matrices():
    """A linear fit of 2 parameters to 10 values, with a covariance from 30 samples."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(10, 2))
    chi2, squared_errors, stated = [], [], []
    for _ in range(4000):
        covariance = TableCovariance(np.cov(rng.normal(size=(10, 30))), 30, "")
        whitening = covariance.whitening(np.arange(10))
        data = whitening @ rng.normal(size=10)
        chi2.append(data @ data)
        squared_errors.append(np.linalg.lstsq(whitening @ design, data, rcond=None)[0][0] ** 2)
        stated.append(np.linalg.inv(design.T @ whitening.T @ whitening @ design)[0, 0])
    assert np.mean(chi2) == pytest.approx(10, rel=0.03)
    assert np.mean(squared_errors) / np.mean(stated) == pytest.approx(covariance.percival_factor(10, 2), rel=0.07)


def test_the_sound_horizon_of_another_cosmology_is_found_from_its_wiggles():
    pytest.importorskip("camb")
    true = camb_template(0.27, 0.72, 0.024, 0.95)
    assert abs(true.sound_horizon / built_in_template().sound_horizon - 1) > 0.03
    assert template_of(true.spectrum, None).sound_horizon == pytest.approx(true.sound_horizon, rel=0.002)
    with pytest.raises(InputError, match="multiply it by h"):
        template_of(true.spectrum, true.sound_horizon / 0.72)
    coarse = np.geomspace(1e-3, 5, 60)
    with pytest.raises(InputError, match="rows per decade"):
        template_of(LinearSpectrum(coarse, true.spectrum(coarse)), None)
    with pytest.raises(InputError, match="no baryon wiggles"):
        template_of(LinearSpectrum.planck15().without_wiggles(), None)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("smid corr0(s) corr2(s) corr4(s)", [0, 1, 2, 3]),
        ("xi_quad,err,r [Mpc/h],xi_mono", [2, 3, 0, 1]),
        ("eBOSS LRG after reconstruction", [0, 1, 2, 3]),
    ],
)
def test_columns_are_found_by_their_names(header, order, tmp_path):
    table = np.column_stack([S, *np.random.default_rng(0).normal(size=(3, len(S)))])
    np.savetxt(tmp_path / "xi.txt", table[:, order], delimiter="," if "," in header else " ", header=header)
    measurement, _ = read_measurement(tmp_path / "xi.txt")
    assert measurement.statistic == "correlation"
    np.testing.assert_allclose([measurement.scales, *measurement.values], table.T[:3])


@pytest.mark.parametrize(
    ("header", "first", "words"),
    [("s_min xi0 xi2", 40, "bins' centres"), ("s xi0 xi2", 0, "lower edges"), ("s[Mpc] xi0 xi2", 42, "lacks h")],
)
def test_separations_that_would_shift_the_peak_are_refused(header, first, words, tmp_path):
    np.savetxt(tmp_path / "xi.txt", np.column_stack([S - S[0] + first, 1 / S, 2 / S]), header=header)
    with pytest.raises(InputError, match=words):
        read_measurement(tmp_path / "xi.txt")


@pytest.fixture
def job(tmp_path):
    table, covariance = table_and_covariance("correlation")
    np.savetxt(tmp_path / "xi.txt", noisy(table, covariance, 1), header="s xi0 xi2")
    np.savetxt(tmp_path / "cov.txt", covariance)
    files = ["--measured", tmp_path / "xi.txt", "--covariance", tmp_path / "cov.txt", "-o", tmp_path / "bao"]
    return ["distances", *files, "--redshift", REDSHIFT, "--omega-m", 0.31, "--convention", "recsym"]


def test_the_folder_holds_the_result_and_never_a_stale_one(job, tmp_path, capsys):
    assert call(*job, "--mocks", 200) == 0
    folder = tmp_path / "bao"
    record = json.loads((folder / "distances.json").read_text())
    assert record["alpha_iso"]["value"] == pytest.approx(1, abs=3 * record["alpha_iso"]["error"])
    assert record["settings"]["hartlap_factor"] == pytest.approx((200 - 46 - 2) / 199)
    mean = [line.split() for line in (folder / "cobaya_mean.txt").read_text().splitlines()[1:]]
    assert [row[2] for row in mean] == ["DM_over_rs", "DH_over_rs"]
    assert float(mean[1][1]) == pytest.approx(record["DH_over_rd"]["value"])
    assert np.loadtxt(folder / "cobaya_cov.txt")[0, 0] == pytest.approx(record["DM_over_rd"]["error"] ** 2)
    again = fit(folder / "measured.txt", folder / "covariance.txt", mocks=200)
    assert again.alpha_ap == pytest.approx(tuple(record["alpha_ap"].values()))

    assert call(*job) == 2 and "--overwrite" in capsys.readouterr().err
    np.savetxt(tmp_path / "xi.txt", table_and_covariance("correlation", wiggles=0)[0], header="s xi0 xi2")
    assert call(*job, "--overwrite", "--isotropic") == 0 and "no detection" in capsys.readouterr().err
    assert json.loads((folder / "distances.json").read_text())["alpha_iso"] == {"value": None, "error": None}
    assert not (folder / "cobaya_mean.txt").exists()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda matrix: matrix[1:, 1:], "but the table has 32 rows"),
        (np.linalg.inv, "not its inverse"),
        (lambda matrix: matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))), "correlation coefficients"),
        (lambda matrix: matrix + np.triu(matrix, 1) * 0.01, "not symmetric"),
        (lambda matrix: matrix - 0.1 * np.diag(np.diag(matrix)), "not positive definite"),
        (lambda matrix: np.roll(matrix, len(S), (0, 1)), "smaller for the quadrupole"),
        (lambda matrix: matrix.reshape(2, 32, 2, 32).transpose(1, 0, 3, 2).reshape(64, 64), "alternate"),
        (lambda matrix: -matrix, "not positive"),
    ],
)
def test_a_covariance_that_cannot_be_the_table_s_is_refused(job, tmp_path, capsys, spoil, words):
    np.savetxt(tmp_path / "cov.txt", spoil(np.loadtxt(tmp_path / "cov.txt")))
    assert call(*job) == 2 and words in capsys.readouterr().err
    assert not list((tmp_path / "bao").iterdir())


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--mocks", 40], "at least 51 mocks"),
        (["--convention", "reciso"], "Give --smoothing"),
        (["--fit-range", 0.02, 0.3], "Check --fit-range"),
        (["--sound-horizon", 147], "Give one with --pk"),
        (["--linear"], "not for a --measured table"),
        (["--statistic", "power"], "holds the statistic correlation"),
    ],
)
def test_options_that_do_not_suit_are_refused(job, capsys, more, words):
    assert call(*job, *more) == 2 and words in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::mak_mpi.InputWarning")
def test_mocks_give_their_own_covariance():
    table, covariance = table_and_covariance("correlation")
    mocks = [noisy(table, covariance, seed) for seed in range(300)]
    from_mocks = distances(measured=table, mock_measurements=mocks, convention="recsym", isotropic=True, **UNIVERSE)
    assert from_mocks.alpha_iso.error == pytest.approx(fit(table, covariance, isotropic=True).alpha_iso.error, rel=0.15)
    with pytest.raises(InputError, match="other bins"):
        distances(measured=table, mock_measurements=[*mocks, table + [2, 0, 0]], **UNIVERSE)  # noqa: RUF005


def test_a_box_s_linear_field_gives_its_own_scale_with_a_gaussian_covariance(comm):
    """Its distances are 2% too long, so its alpha is 1 / 1.02."""
    planck = LinearSpectrum.planck15()
    stretched = LinearSpectrum(planck.k / 1.02, planck.power)
    options = {"boxsize": 900, "ngrid": 72, "redshift": 9.0, "steps": 1, "force_mesh_factor": 1, "mpicomm": comm}
    spectrum = mak_mpi.power_spectrum(mak_mpi.simulate(seed=1, spectrum=stretched, **options).linear, dk=0.01)
    sample = {"boxsize": 900, "redshift": 9.0, "omega_m": 0.307, "method": "calibrated", "spectrum": planck}
    result = distances(measured=spectrum, isotropic=True, fit_range=(0.02, 0.24), mpicomm=comm, **sample)
    assert result.alpha_iso.error < 0.016 and result.warnings == []
    assert result.alpha_iso.value == pytest.approx(1 / 1.02, abs=2.5 * result.alpha_iso.error)
    assert result.record["best_fit"]["bias"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("space", "errors"), [(1, (0.33, 0.54)), (0, (0.37, 0.56))])
def test_eboss_s_published_distances_come_back(space, errors, tmp_path):
    """From Bautista et al. (2021) for xi, and from Gil-Marin et al. (2020) for P."""
    folder = shared_file("data/eboss-dr16-lrg")
    rows = np.loadtxt(folder / "Correlations_data_NGCSGC_postrecon.ecsv", skiprows=9)
    rows = rows[(rows[:, 0] == space) & (rows[:, 1] < 4)].reshape(2, -1, 4)
    pairs = np.loadtxt(folder / "ezmock_LRGpCMASS_NGCSGC_recon_covariance.ecsv", skiprows=12)
    pairs = pairs[(pairs[:, [0, 3]] == space).all(axis=1) & (pairs[:, [1, 4]] < 4).all(axis=1)]
    np.savetxt(tmp_path / "table.txt", np.column_stack([rows[0, :, 2], *rows[:, :, 3]]))
    np.savetxt(tmp_path / "cov.txt", pairs[:, 6].reshape(2 * rows.shape[1], -1))
    job = ["distances", "--measured", tmp_path / "table.txt", "--covariance", tmp_path / "cov.txt", "--mocks", 1000]
    job += ["--redshift", 0.698, "--omega-m", 0.31, "--pk", folder / "pk_camb_z0.698_challenge.txt"]
    job += ["--pk-redshift", 0.698, "--convention", "reciso", "--smoothing", 15, "--damping", 7, 2, "--fix-damping"]
    job += [] if space else ["--window", folder / "Window_NGCSGC_public.txt"]
    assert call(*job, "-o", tmp_path / "bao") == 0
    record = json.loads((tmp_path / "bao/distances.json").read_text())
    assert record["fiducial"]["DM_over_rd"] == pytest.approx(17.436, rel=0.001) and record["warnings"] == []
    for name, value, error in zip(("DM_over_rd", "DH_over_rd"), (17.86, 19.3), errors, strict=True):
        assert record[name]["value"] == pytest.approx(value, abs=error / 2)
        assert record[name]["error"] == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("statistic", ["correlation", "power"])
def test_the_best_fit_without_wiggles_is_found_for_a_weak_signal(statistic):
    """A poor one would pass for a detection. It is compared with a minimiser that has bounds, from two starts."""
    table, covariance = table_and_covariance(statistic, wiggles=0)
    covariance *= 8
    for seed in range(12):
        measurement, _ = read_measurement(noisy(table, covariance, seed))
        given = TableCovariance(covariance, None, "")
        likelihood = Likelihood(measurement, given, built_in_template(), Epoch(0.73, 0.79), FitSettings("standard"))
        whitening = given.whitening(np.r_[likelihood.rows, len(table) + likelihood.rows])

        def misfits(parameters, likelihood=likelihood, measurement=measurement, whitening=whitening):
            gaps = measurement.values[:, likelihood.rows] - likelihood.prediction(
                None, np.insert(parameters, 2, [6, 3])
            )
            return np.r_[whitening @ gaps.ravel(), (parameters[2] - 2) / 2]

        bounds = ([0.2, 0.7 * 0.79, -50], [4, 1.3 * 0.79, 50])
        least = min(2 * least_squares(misfits, start, bounds=bounds).cost for start in ([2, 0.6, 2], [0.5, 1, 2]))
        assert likelihood.solve(None, likelihood.start()).chi2 < least + 0.05

"""The fit, the covariance and the study."""

import json

import numpy as np
import pytest
from scipy.special import eval_legendre
from support import run_cli

from mak_mpi import (
    InputError,
    LinearSpectrum,
    PowerSpectrum,
    fit_bao,
    power_covariance,
    read_covariance,
    run_study,
    simulate,
    write_power_spectrum,
)
from mak_mpi.bao.fit import BaoFit
from mak_mpi.bao.study.read import read_config
from mak_mpi.bao.study.table import summarise
from mak_mpi.cli.main import main

K = np.arange(0.01, 0.5, 0.01)
MODES = (2e6 * K**2).astype(int)
TEMPLATE = np.linspace(1e-3, 1, 2000), 0.05 * np.sin(100 * np.linspace(1e-3, 1, 2000))
SMOOTH = PowerSpectrum(K, MODES, 1e3 / K, 0 * K, 0 * K)


def spectrum(horizon=100.0, sigma=4.0, noise=0.0):
    """Wiggles sin(k r) belong to a peak at r, so alpha is horizon / 100."""
    wiggles = 0.05 * np.sin(K * horizon) * np.exp(-0.5 * (K * sigma) ** 2)
    return PowerSpectrum(K, MODES, SMOOTH.power * (1 + wiggles + noise * np.sqrt(2 / MODES)), 0 * K, 0 * K)


def noisy(count, horizon=100.0):
    return [spectrum(horizon, noise=row) for row in np.random.default_rng(0).normal(size=(count, len(K)))]


@pytest.mark.parametrize("errors", ["paper", "gaussian"])
def test_injected_stretches_are_recovered(errors):
    fits = fit_bao([spectrum(r) for r in (97, 100, 103)], [SMOOTH], template=TEMPLATE, errors=errors)
    np.testing.assert_allclose([fit.alpha[0] for fit in fits], [0.97, 1, 1.03], atol=1e-5)
    np.testing.assert_allclose([fit.sigma[0] for fit in fits], 4, atol=1e-2)
    assert not any(fit.warnings for fit in fits)


def test_stretching_a_box_stretches_the_scale():
    from mak_mpi import power_spectrum

    planck = LinearSpectrum.planck15()
    fields = [
        simulate(boxsize=1000, ngrid=64, seed=1, steps=1, force_mesh_factor=1, spectrum=each).linear
        for each in (planck, planck.without_wiggles())
    ]
    spectra = [power_spectrum(field) for field in fields]
    for each in spectra:
        each.k = each.k / 1.03
    assert fit_bao(spectra[:1], spectra[1:], errors="gaussian", kmax=0.19)[0].alpha[0] == pytest.approx(1.03, abs=1e-3)


def test_two_dilations_are_recovered():
    mu = (np.arange(2000)[:, None] + 0.5) / 2000
    kaiser, stretched = SMOOTH.power * (1 + 0.5 * mu**2) ** 2, K * np.hypot(1.03 * mu, 0.98 * np.sqrt(1 - mu**2))
    wiggles = 0.05 * np.sin(100 * stretched) * np.exp(-0.5 * K**2 * (36 * mu**2 + 9 * (1 - mu**2)))
    pair = [
        [PowerSpectrum(K, MODES, *((2 * n + 1) * (p * eval_legendre(n, mu)).mean(axis=0) for n in (0, 2, 4)))]
        for p in (kaiser * (1 + wiggles), kaiser)
    ]
    (fit,) = fit_bao(*pair, template=TEMPLATE, errors="gaussian", anisotropic=True)
    np.testing.assert_allclose([*fit.alpha, *fit.sigma / 10], [1.03, 0.98, 0.6, 0.3], atol=1e-3)


def test_doubtful_fits_say_so():
    twins = spectrum(92, 1)
    twins.power = (twins.power + spectrum(108, 1).power) / 2
    fits = fit_bao([spectrum(117), twins], [SMOOTH], template=TEMPLATE, errors="gaussian")
    assert "alpha is at a bound" in fits[0].warnings[0] and "comparable minimum" in fits[1].warnings[-1]


def test_covariance_of_gaussian_spectra_and_a_fit_with_it(tmp_path):
    spectra = noisy(400, 102)
    power_covariance(spectra).save(tmp_path / "covariance.txt")
    covariance = read_covariance(tmp_path / "covariance.txt")
    assert np.mean(np.diag(covariance.matrix) / covariance.gaussian_variance) == pytest.approx(1, abs=0.05)
    assert np.abs(covariance.correlation - np.eye(len(K))).max() < 0.25
    few = power_covariance(spectra[:120])
    assert np.mean(np.diag(few.precision()) * few.gaussian_variance) == pytest.approx(1, abs=0.1)  # 1.75 uncorrected
    fits = fit_bao(spectra[:20], [SMOOTH], template=TEMPLATE, errors=covariance)
    pulls = [(fit.alpha[0] - 1.02) / fit.alpha_error[0] for fit in fits]
    assert abs(np.mean(pulls)) < 0.7 and 0.6 < np.std(pulls) < 1.6
    with pytest.raises(InputError, match="30 realisations are too few"):
        fit_bao(spectra[:1], [SMOOTH], template=TEMPLATE, errors=power_covariance(spectra[:30]))


def test_fit_and_covariance_commands(tmp_path, capsys):
    names = [str(tmp_path / f"{number}.txt") for number in range(62)]
    for name, each in zip(names, [SMOOTH, spectrum(sigma=0), *noisy(60, 103)], strict=True):
        write_power_spectrum(name, each)
    table, picture, fits = (str(tmp_path / name) for name in ("covariance.txt", "covariance.png", "fits.json"))
    assert main(["covariance", *names[2:], "-o", table, "--plot", picture]) == 0
    pair = [
        "--wiggle",
        names[2],
        "--no-wiggle",
        names[0],
        "--initial-wiggle",
        names[1],
        "--initial-no-wiggle",
        names[0],
    ]
    assert main(["fit", *pair, "--covariance", table, "-o", fits]) == 0
    assert json.loads((tmp_path / "fits.json").read_text())["fits"][0]["alpha"][0] == pytest.approx(1.03, abs=0.01)
    assert main(["fit", *pair]) == 2 and "--errors gaussian" in capsys.readouterr().err


def test_table_statistics():
    rng = np.random.default_rng(1)
    cosmic = 1 + 0.003 * rng.normal(size=400)
    spreads = {"initial": 0, "mak-zeldovich": 0.001, "standard-20": 0.003, "standard-5": 0.002, "final": 0.004}
    fits = {
        name: [BaoFit([alpha], [1], [0], 1, 1, []) for alpha in cosmic + spread * (1 + rng.normal(size=400))]
        for name, spread in spreads.items()
    }
    table = summarise(fits, 100)
    final = table["methods"]["final"]["vs_initial"]
    assert final["bias"] == pytest.approx({"value": 0.4, "error": 0.02}, rel=0.15)
    assert final["scatter"] == pytest.approx({"value": 0.4, "error": 0.4 / 800**0.5}, rel=0.2)
    assert table["improvement"][0]["vs_initial"]["value"] == pytest.approx(4, rel=0.15)
    assert table["best_standard"] == "standard-5" and not table["too_few_pairs"]


@pytest.mark.launches
def test_the_smallest_study_runs_in_parts_and_resumes(tmp_path):
    run_cli("study", "minutes", "-o", tmp_path, "--pairs", 1, ranks=2)
    assert not (tmp_path / "table.json").exists()
    resumed = run_cli("study", "minutes", "-o", tmp_path, ranks=2)
    assert resumed.stdout.count("already measured") == 2 and resumed.stderr.count("3 pairs are too few") == 1
    table = json.loads((tmp_path / "table.json").read_text())
    assert table["too_few_pairs"] and "3 pairs are too few" in (tmp_path / "table.md").read_text()
    assert list(table["methods"]) == ["initial", "mak-zeldovich", "standard-20", "standard-10", "final"]
    assert "MAK (zeldovich)" in (tmp_path / "table.md").read_text() and (tmp_path / "figure2.png").stat().st_size > 1e4
    assert not list(tmp_path.rglob("*.h5"))
    with pytest.raises(InputError, match=r"another \[simulation\]"):
        run_study("workstation", tmp_path)


ANALYSIS = """
[spectra]
nmesh = 16
redshift_space = true
[mak]
estimators = ["zeldovich", "2lpt"]
dust = "uniform"
mass_fraction = 0.9
dust_points = 512
[fit]
kmin = 0.03
kmax = 0.13
"""


def test_a_study_of_own_snapshots_equals_the_simulated_one(tmp_path):
    simulation = "keep_files = true\n[simulation]\npairs = 3\nbox = 300\nngrid = 16\nsteps = 2\n"
    (tmp_path / "simulated.toml").write_text(simulation + ANALYSIS)
    simulated = run_study(tmp_path / "simulated.toml", tmp_path / "a")
    entry = (
        '[[pairs]]\nwiggle = "a/seed-000{0}/wiggle/snapshot.h5"\nno_wiggle = "a/seed-000{0}/no_wiggle/snapshot.h5"\n'
    )
    for seed in (1, 2, 3):  # the kept snapshots are in redshift space already
        for member, each in (
            ("wiggle", LinearSpectrum.planck15()),
            ("no_wiggle", LinearSpectrum.planck15().without_wiggles()),
        ):
            real = simulate(boxsize=300, ngrid=16, steps=2, seed=seed, spectrum=each)
            real.save(tmp_path / f"a/seed-000{seed}/{member}/snapshot.h5", overwrite=True)
    (tmp_path / "own.toml").write_text("".join(map(entry.format, (1, 2, 3))) + ANALYSIS, encoding="utf-16")
    own = run_study(tmp_path / "own.toml", tmp_path / "b")
    for method, row in simulated["methods"].items():
        np.testing.assert_allclose(own["methods"][method]["alpha"], row["alpha"], atol=2e-3)


def test_a_study_gains_an_estimator_from_its_kept_results(tmp_path, monkeypatch):
    settings = "keep_files = true\n[simulation]\npairs = 3\nbox = 170\nngrid = 16\nsteps = 3\n[spectra]\nnmesh = 16\n"
    settings += "dk = 0.02\n[fit]\nkmin = 0.06\nkmax = 0.22\n"
    (tmp_path / "a.toml").write_text(settings)
    before = run_study(tmp_path / "a.toml", tmp_path / "out")
    (tmp_path / "a.toml").write_text(settings + '[mak]\nestimators = ["zeldovich", "calibrated"]\n')
    monkeypatch.delattr("mak_mpi.bao.study.particles.simulate")
    after = run_study(tmp_path / "a.toml", tmp_path / "out")
    assert after["methods"]["mak-zeldovich"] == before["methods"]["mak-zeldovich"]
    assert after["core_seconds"] > before["core_seconds"]
    box = tmp_path / "out/seed-0001/wiggle"
    assert "shipped weights" in json.loads((box / "box.json").read_text())["calibration"]
    calibrated, initial = (np.loadtxt(box / f"{name}.txt")[:4, 2] for name in ("mak-calibrated", "initial"))
    np.testing.assert_allclose(calibrated, initial, rtol=0.06)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("ngrid", "ngird"), "unknown key ngird. Did you mean ngrid"),
        (("[fit]", "[fits]"), "Did you mean fit"),
        (("0.13", "0,13"), "not valid TOML"),
        (("0.13", "0.3"), "Nyquist"),
        (("true", '"yes"'), "true or false"),
        (("[simulation]", "format_version = 9\n[simulation]"), "later mak_mpi"),
    ],
)
def test_bad_configurations_are_refused(change, message, tmp_path):
    (tmp_path / "bad.toml").write_text(("[simulation]\npairs = 3\nbox = 300\nngrid = 16\n" + ANALYSIS).replace(*change))
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "bad.toml")


@pytest.mark.parametrize(("name", "side"), [("laptop", 80), ("workstation", 128), ("paper", 2048)])
def test_shipped_configurations_are_valid(name, side, tmp_path):
    from pathlib import Path

    assert read_config(Path(name)).simulation.ngrid == side

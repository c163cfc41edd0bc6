"""Tables of spectra and covariances as people repeat, edit and annotate them."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import call

import mak_mpi
from mak_mpi import (
    InputError,
    InputWarning,
    PowerSpectrum,
    power_covariance,
    read_covariance,
    read_power_spectrum,
    write_power_spectrum,
)
from mak_mpi.parallel.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")
K = 0.0125 * np.arange(1, 13)
POWERS = np.random.default_rng(0).normal(100, 5, (20, len(K)))
SPECTRA = [PowerSpectrum(K, np.rint(1e5 * K**2).astype(int), power, K, -K, shotnoise=30.5) for power in POWERS]
NAMES = [f"p{number}" for number in range(len(SPECTRA))]
FIT = ["fit", "--wiggle", "p0", "--no-wiggle", "p1"]
HEADER_LINES = 4  # of a covariance


def write_tables():
    for name, spectrum in zip(NAMES, SPECTRA, strict=True):
        write_power_spectrum(name, spectrum)
    power_covariance(SPECTRA).save("matrix")


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tables()


@pytest.fixture
def run(comm, common_path, monkeypatch, capsys):
    """Runs a command among the tables on all ranks, and gives its status and what it printed."""
    monkeypatch.chdir(common_path)
    on_root(comm, write_tables)

    def run(*arguments):
        status = call(*arguments)
        return status, comm.bcast("".join(capsys.readouterr()))

    return run


def edit(name, change):
    Path(name).write_text("\n".join(change(Path(name).read_text().splitlines())) + "\n")


def with_value(spectrum, column, place, value):
    values = getattr(spectrum, column).copy()
    values[place] = value
    return replace(spectrum, **{column: values})


def rounded(spectrum):
    return replace(spectrum, power=spectrum.power.round(3))


def with_shot_noise_left_in(spectrum):
    return replace(spectrum, power=spectrum.power + spectrum.shotnoise, shotnoise=0)


@pytest.mark.parametrize(
    ("make", "again", "message"),
    [
        (lambda: None, "p7", "p7 is given twice"),
        (lambda: os.symlink("p7", "q"), "q", "p7 is given twice, once as q"),
        (lambda: os.link("p7", "q"), "q", "p7 and q have the same spectrum"),
        (lambda: shutil.copy("p7", "q"), "q", "p7 and q have the same spectrum"),
        (lambda: write_power_spectrum("q", rounded(SPECTRA[7])), "q", "p7 and q have the same spectrum"),
        (lambda: write_power_spectrum("q", with_shot_noise_left_in(SPECTRA[7])), "q", "p7 and q have the same"),
    ],
)
def test_a_realisation_is_refused_a_second_time(make, again, message, run, comm):
    on_root(comm, make)
    status, said = run("covariance", *NAMES, again, "-o", "out")
    assert status == 2
    assert message in said
    assert not Path("out").exists()


def test_a_mesh_and_its_own_table_are_one_realisation(run, comm):
    for seed in (1, 2):
        mak_mpi.simulate(boxsize=100, ngrid=8, seed=seed, steps=1, mpicomm=comm).save(f"{seed}.h5")
    assert run("power", "1.h5", "--use", "mesh", "-o", "1.txt")[0] == 0
    status, said = run("covariance", "1.h5", "2.h5", "1.txt", "-o", "out")
    assert status == 2
    assert "1.h5 and 1.txt have the same spectrum" in said


def test_the_function_warns_of_repeats_so_that_a_bootstrap_still_works():
    with pytest.warns(InputWarning, match=r"spectra\[3\] and spectra\[20\]"):
        covariance = power_covariance([*SPECTRA, SPECTRA[3]])
    np.testing.assert_allclose(covariance.matrix, np.cov(POWERS[[*range(20), 3]].T))


@pytest.mark.parametrize(("bins", "own_scatter"), [(1, 0.01), (2, 0.01), (12, 0), (12, 1e-4), (12, 0.01)])
def test_many_independent_realisations_are_no_repeats(bins, own_scatter):
    """Even if they have few bins, or bins that all move together."""
    rng = np.random.default_rng(bins)
    powers = 100 * (1 + 0.01 * rng.normal(size=(500, 1)) + own_scatter * rng.normal(size=(500, bins)))
    k = K[:bins]
    assert power_covariance([PowerSpectrum(k, 1 / k, power, k, k) for power in powers]).realisations == 500


def test_a_nan_is_named_with_its_file_unless_its_bin_is_left_out(run, comm):
    on_root(comm, lambda: write_power_spectrum("p1", with_value(SPECTRA[1], "power", -1, np.nan), overwrite=True))
    for command in (["covariance", *NAMES, "-o", "out"], [*FIT, "--errors", "gaussian"]):
        status, said = run(*command)
        assert status == 2
        assert "the power of p1 is nan at k = 0.15" in said
        assert run(*command, "--kmax", 0.14)[0] == 0
    np.testing.assert_allclose(read_covariance("out").matrix, np.cov(POWERS[:, :-1].T), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "spectrum", "options", "message"),
    [
        ("p0", with_value(SPECTRA[0], "quadrupole", 5, np.inf), ["--anisotropic"], "quadrupole of p0 is inf"),
        ("p1", with_value(SPECTRA[1], "hexadecapole", 5, np.nan), ["--anisotropic"], "hexadecapole of p1 is nan"),
        ("p1", replace(SPECTRA[1], shotnoise=np.nan), [], "shot noise of p1 is nan"),
        ("p0", with_value(SPECTRA[0], "modes", 5, 0), [], "p0 counts no modes at k = 0.075"),
        ("p0", replace(SPECTRA[0], modes=K * np.nan), [], "modes of p0 has a value that is no count"),
        ("p1", with_value(SPECTRA[1], "k", 5, np.nan), [], "column k of p1"),
        ("p1", with_value(SPECTRA[1], "k", 5, 0.08), [], "p1 and p0 have different bins in k: k = 0.08 against"),
        (
            "p2",
            with_value(SPECTRA[2], "power", 0, np.nan),
            ["--initial-wiggle", "p2", "--initial-no-wiggle", "p3"],
            "power of p2 is nan",
        ),
    ],
)
def test_the_fit_names_the_table_at_fault(name, spectrum, options, message, tables, capsys):
    write_power_spectrum(name, spectrum, overwrite=True)
    assert call(*FIT, "--errors", "gaussian", *options) == 2
    assert message in capsys.readouterr().err


def without_line(number):
    return lambda lines: lines[:number] + lines[number + 1 :]


def test_a_deleted_row_is_refused(run, comm):
    on_root(comm, lambda: edit("matrix", without_line(HEADER_LINES)))
    status, said = run(*FIT, "--covariance", "matrix")
    assert status == 2
    assert "matrix is not square: it has 11 rows and 12 columns" in said
    on_root(comm, lambda: edit("p4", without_line(5)))
    assert "p4 and p0 have different bins in k: 11 bins against 12" in run("covariance", *NAMES, "-o", "out")[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (without_line(HEADER_LINES + 10), "not square"),
        (lambda lines: [*lines, lines[-1]], "13 rows and 12 columns"),
        (lambda lines: lines[:HEADER_LINES] + lines[HEADER_LINES:][::-1], "not symmetric"),
        (without_line(1), "does not count its realisations"),
        (lambda lines: ["# realisations = 40", *lines], "gives realisations as 40 and as 20"),
        (without_line(HEADER_LINES - 1), "names no column k"),
        (lambda lines: Path("p0").read_text().splitlines(), "not a covariance .* but a power spectrum"),
    ],
)
def test_edited_covariances_are_refused(change, message, tables):
    edit("matrix", change)
    with pytest.raises(InputError, match=message):
        read_covariance("matrix")


def test_a_covariance_may_lose_its_last_rows(tables):
    edit("matrix", lambda lines: lines[:-2])
    with pytest.warns(InputWarning, match="last rows are missing"):
        np.testing.assert_allclose(read_covariance("matrix").matrix, np.cov(POWERS[:, :-2].T), atol=1e-9)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "not finite"), (1e3, "not positive definite")])
def test_a_matrix_is_checked_only_where_it_is_inverted(value, message, tmp_path):
    covariance = power_covariance(SPECTRA)
    covariance.matrix[0, 1] = covariance.matrix[1, 0] = value
    covariance.save(tmp_path / "a")
    with pytest.raises(InputError, match=message):
        read_covariance(tmp_path / "a").precision()
    expected = np.linalg.inv(np.cov(POWERS[:, 1:].T)) * (20 - 11 - 2) / 19
    np.testing.assert_allclose(read_covariance(tmp_path / "a").precision(K[0] < K), expected, atol=1e-9)


def test_a_note_changes_no_fit(run, comm):
    before = run(*FIT, "--covariance", "matrix")
    for name in ("p0", "matrix"):
        on_root(comm, lambda name=name: edit(name, lambda lines: ["# run = paper v2", *lines]))
    assert before[0] == 0
    assert run(*FIT, "--covariance", "matrix") == before


@pytest.mark.parametrize(
    "change",
    [
        lambda lines: ["# seed = 5", "# k = 0.1 is odd", "# cross = 1", "# shotnoise = as usual", *lines],
        lambda lines: [*lines[:3], "# checked by me on Monday", "# k looks fine", *lines[3:], "# the end"],
        lambda lines: [*lines[:2], f"{lines[2]} remark", *(f"{line} checked" for line in lines[3:])],
        lambda lines: [*lines[:2], lines[2].replace("k", "K [h/Mpc]"), *lines[3:]],
        lambda lines: [line.replace(" ", ";").replace(".", ",") for line in lines],
        lambda lines: [f'"{line}",,,,' for line in lines[:3]] + [line.replace(" ", ",") for line in lines[3:]],
    ],
)
def test_edits_that_change_no_number(change, tables):
    edit("p0", change)
    spectrum = read_power_spectrum("p0")
    np.testing.assert_allclose([spectrum.k, spectrum.power, spectrum.hexadecapole], [K, POWERS[0], -K])
    assert spectrum.shotnoise == 30.5
    assert spectrum.cross is None


def test_a_lost_shot_noise_is_pointed_out(tables):
    edit("p0", without_line(1))
    with pytest.warns(InputWarning, match="p0 gives no shot noise"):
        assert read_power_spectrum("p0").shotnoise == 0

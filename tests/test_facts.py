"""Each fact of an input has a source, and what is only assumed, or looks wrong, is said."""

import json
import re
from pathlib import Path

import code_writers
import h5py
import numpy as np
import pytest
import writers
from code_writers import IS_HOST
from support import call, gather_rows
from truth import clustered
from writers import BOX, MASSES, POSITIONS, VELOCITIES, H, text

import mak_mpi
from mak_mpi import InputError, InputWarning, read_catalog, read_linear_spectrum
from mak_mpi.io.simulations.file_sets import redshift_in_name
from mak_mpi.parallel.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")


def csv(path, labels, *columns, header=()):
    rows = [",".join(map(str, row)) for row in np.column_stack(columns).tolist()]
    return text(path, [*header, labels, *rows])


def test_a_run_prints_the_assumptions_that_it_uses_and_records_every_source(tmp_path, capsys):
    path = writers.numpy(tmp_path / "a.npy", POSITIONS)
    job = ["reconstruct", path, "--box", BOX, "--nmesh", 4, "--overwrite", "-o", tmp_path / "out.h5"]
    for options, expected in (
        (["--no-mesh"], ["--length-unit", "--columns", "--masses"]),
        (["--length-unit", "Mpc/h", "--columns", 0, 1, 2, "--equal-masses", "--omega-m", 0.3], ["--redshift"]),
    ):
        assert call(*job, *options) == 0
        assert re.findall(r"(?m)^assuming .* (--\S+)$", capsys.readouterr().out) == expected
    with h5py.File(tmp_path / "out.h5") as file:
        recorded = json.loads(file.attrs["input"])
    assert recorded == mak_mpi.read_reconstruction(tmp_path / "out.h5").input
    assert recorded["redshift"] == "0 (assumed)"
    assert recorded["Omega_m"] == "0.3 (given)"
    assert recorded["length unit"] == "Mpc/h (given)"


@pytest.mark.parametrize(
    ("line", "redshift"),
    [
        ("# z = 1.5", 1.5),
        ("# Redshift: 1.5", 1.5),
        ("# halos at z=1.5, from run 7", 1.5),
        ("# seed=4 z=1.5 Om=0.3", 1.5),
        ("# a = 0.4", 1.5),
        ("# scale factor: 0.4", 1.5),
        ("# z = 0 to 50", None),
        ("# redshift: 0.4 - 0.6", None),
        ("# initial redshift = 99", None),
        ("# dz = 1.5", None),
        ("# a = 3.5", None),
    ],
)
def test_redshifts_in_headers(line, redshift, tmp_path):
    catalog = read_catalog(csv(tmp_path / "a", "x,y,z", POSITIONS, header=[line]), boxsize=BOX)
    assert catalog.description["redshift"] == ("1.5 (from the file)" if redshift else "0 (assumed)")


@pytest.mark.parametrize(
    ("name", "redshift"),
    [
        ("halos_z0.5.txt", 0.5),
        ("z1p25_galaxies.fits", 1.25),
        ("snap.z2.000.3.hdf5", 2),
        ("cat-z1.npy", 1),
        ("cat_z05.txt", None),
        ("lrg_z0.4-0.6.fits", None),
        ("z0.4_z0.6.fits", None),
        ("xyz1.5.txt", None),
        ("a_z1b.txt", None),
    ],
)
def test_redshifts_in_names(name, redshift):
    assert redshift_in_name(Path(name)) == redshift


@pytest.mark.parametrize(
    ("label", "values"),
    [
        ("logM", np.log10(MASSES)),
        ("log10(Mvir)", np.log10(MASSES)),
        ("log_halo_mass", np.log10(MASSES)),
        ("mass_log10", np.log10(MASSES)),
        ("lnM", np.log(MASSES)),
        ("log10(M/Msun)", np.log10(MASSES / H)),
        ("Mass [dex(solMass)]", np.log10(MASSES / H)),
        ("Mvir [10^10 Msun/h]", MASSES / 1e10),
        ("Mvir (1e10 h^-1 M_sun)", MASSES / 1e10),
        ("mass [Msun]", MASSES / H),
    ],
)
def test_labelled_masses_are_converted(label, values, tmp_path):
    path = csv(tmp_path / "a", f"x,y,z,longitude,{label}", POSITIONS, MASSES * 0, values)
    np.testing.assert_allclose(read_catalog(path, boxsize=BOX, hubble=H).masses, MASSES, rtol=1e-12)


def test_masses_that_look_like_logarithms_are_used_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="like logarithms"):
        catalog = read_catalog(csv(tmp_path / "a", "x,y,z,mass", POSITIONS, np.log10(MASSES)), boxsize=BOX)
    np.testing.assert_allclose(catalog.masses, np.log10(MASSES))


def test_clustered_halos_with_rounded_masses_are_not_taken_for_galaxies(tmp_path):
    counts = np.floor(20 / np.random.default_rng(0).random(20000))
    path = writers.numpy(tmp_path / "a", pos=clustered(20000, 1, 250.0), mass=1e10 * counts)
    assert read_catalog(path, boxsize=250, force=True).masses.min() == 2e11


@pytest.mark.parametrize("gadget4", [False, True])
def test_subfind_s_centrals_and_massless_groups(gadget4, comm, common_path):
    path = on_root(comm, lambda: code_writers.subfind(common_path / "groups", gadget4))
    centrals = read_catalog(path, dataset="Subhalo", hosts_only=True, mpicomm=comm)
    np.testing.assert_allclose(gather_rows(centrals.masses, comm), MASSES[IS_HOST])
    with pytest.raises(Exception, match=f"{np.sum(~IS_HOST)} halos .* have the mass 0"):  # as warnings are errors here
        read_catalog(path, mass_column="Group_M_Crit200", mpicomm=comm)


def test_physical_lengths_and_other_speeds(tmp_path):
    labels = "x [pkpc],y [pkpc],z [pkpc],vx [m/s],vy [m/s],vz [m/s]"
    path = csv(tmp_path / "a", labels, POSITIONS * 1e3 / H / 4, VELOCITIES * 1e3)
    with pytest.raises(InputError, match=r"physical.*Give --redshift"):
        read_catalog(path, boxsize=BOX, hubble=H)
    catalog = read_catalog(path, boxsize=BOX, hubble=H, redshift=3, velocities=True)
    np.testing.assert_allclose(np.c_[catalog.positions, catalog.velocities], np.c_[POSITIONS, VELOCITIES])


def test_a_box_in_the_header_may_give_the_unit_or_leave_it_in_doubt(tmp_path):
    path = csv(tmp_path / "a", "x,y,z", POSITIONS * 1e3, header=["# box size = 50000 kpc/h"])
    np.testing.assert_allclose(read_catalog(path).positions, POSITIONS)
    with pytest.raises(InputError, match=r"could be kpc/h or Mpc/h. Give --length-unit"):
        read_catalog(writers.numpy(tmp_path / "b", pos=POSITIONS * 1e3, boxsize=BOX * 1e3))


CROWD = np.random.default_rng(1).random((20000, 3)) * BOX


@pytest.mark.parametrize(
    ("points", "is_sound"),
    [
        (CROWD + np.random.default_rng(2).normal(size=CROWD.shape) * BOX / 10, True),
        (CROWD[np.abs(CROWD[:, 0] - 20) > 2], True),
        (CROWD * 1.3, False),
        (CROWD * 0.9, False),
        (CROWD * 1e3, False),
        (CROWD * [1, 0.5, 1], False),
        (np.c_[np.arange(20000), CROWD], False),
    ],
)
def test_force_is_suggested_only_where_the_box_may_be_right(points, is_sound, tmp_path):
    with pytest.raises(InputError, match="Check --box") as refusal:
        read_catalog(writers.numpy(tmp_path / "a", points), boxsize=BOX)
    assert ("--force" in str(refusal.value)) == is_sound


K = np.geomspace(1e-3, 10, 80)
POWER = mak_mpi.LinearSpectrum.planck15()(K)


@pytest.mark.parametrize(
    ("header", "k", "power", "options"),
    [
        ([], K, POWER, {}),
        ([], K[::-1], POWER[::-1], {}),
        (["# H0 = 70 km/s/Mpc, k_pivot = 0.05 1/Mpc", "# k/h P"], K, POWER, {}),
        (["# h = 0.7", "# k [1/Mpc] P [Mpc^3]"], K * H, POWER / H**3, {}),
        (["# k [h Mpc^-1] P [Mpc^3]"], K, POWER / H**3, {"hubble": H}),
        (["# k [h/Mpc] P [h^-3 Mpc^3]"], K, POWER, {}),
        ([], K * H, POWER / H**3, {"units": "1/Mpc", "hubble": H}),
        (["# Matter power spectrum P(k) at redshift z=3"], K, POWER / 16, {"omega_m": 1}),
        (["# z = 7"], K, POWER / 16, {"omega_m": 1, "redshift": 3}),
    ],
)
def test_spectra_s_units_and_redshifts(header, k, power, options, tmp_path):
    rows = [f"{wavenumber} {value}" for wavenumber, value in zip(k, power, strict=True)]
    path = text(tmp_path / "a", header + rows)
    spectrum = read_linear_spectrum(path, **options)
    np.testing.assert_allclose(np.c_[spectrum.k, spectrum.power], np.c_[K, POWER])
    assert spectrum.sigma8() == pytest.approx(0.8159, abs=2e-3)


def test_an_implausible_spectrum_warns_a_caller_in_python(tmp_path):
    with pytest.warns(InputWarning, match="sigma8 of 0.0816 is implausible"):
        read_linear_spectrum(csv(tmp_path / "a", "k,P", K, POWER / 100))

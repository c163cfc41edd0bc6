"""Inputs in other codes' layouts that were once misread, with their right values. The box is 100 Mpc/h."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from support import call, gather_rows

import mak_mpi
from mak_mpi import InputError, InputWarning, read_catalog

CASES = Path(__file__).parent / "data" / "cases"
BOXED = {"boxsize": 100}
MOVING = {"velocities": True}


class Points(NamedTuple):
    """`masses` is an array, one mass for all, or None if the file has none."""

    positions: np.ndarray
    masses: np.ndarray | float | None


def plain(name, columns):
    return np.loadtxt(CASES / name, usecols=columns)


def tng(name):
    files = sorted((CASES / "tng_groups_050").iterdir())
    return np.concatenate([h5py.File(path)[f"Group/{name}"][:] for path in files]).astype(float)


# The cases share three sets of points.
MANY = Points(tng("GroupPos") / 1e3, tng("GroupMass") * 1e10)
FEW = Points(plain("halos_0.0.ascii", (8, 9, 10)), plain("halos_0.0.ascii", 2))
LISTED = Points(plain("out_200c.list", (8, 9, 10)), plain("out_200c.list", 2))
# name, options, points, redshift, Omega_m. The last two are None where the file does not state them.
RIGHT = [
    ("tng_groups_050", MOVING, MANY, 1, 0.25),
    ("tng_groups_050/fof_subhalo_tab_050.2.hdf5", MOVING | {"dataset": "Subhalo"}, MANY, 1, 0.25),
    ("groups_kpc.hdf5", {}, FEW, 1, 0.25),
    ("groups_48bit.hdf5", {}, FEW, 1, 0.25),
    ("PIG_005", MOVING, MANY, 1, 0.25),
    ("nbodykit_halos", MOVING, MANY, 1, 0.25),
    ("swift_fof_output_0005.hdf5", {}, MANY, 1, 0.25),
    ("swift_0005", MOVING | {"dataset": "PartType1"}, Points(MANY.positions, 1.736e13), 1, 0.25),
    ("g4_hfree.hdf5", MOVING, Points(MANY.positions, None), 1, 0.25),
    ("g4_intcoords.hdf5", MOVING, Points(MANY.positions, None), 1, 0.25),
    ("quijote_snapdir_002", {}, Points(MANY.positions, None), 1, 0.25),
    ("gizmo_like.hdf5", {}, Points(FEW.positions, 1.3876831e14), 0, 0.25),
    ("halos_0.0.ascii", {}, FEW, 1, 0.25),
    ("z_in_header.txt", {}, Points(FEW.positions, None), 1, None),
    ("run.z2.000.AHF_halos", BOXED, FEW, 2, None),
    ("out_200c.list", MOVING, LISTED, 1, 0.25),
    ("out_200b.list", MOVING, LISTED, 1, 0.25),
    ("pinocchio_like.out", BOXED, FEW, 1, None),
    ("pandas_fixed.h5", BOXED, Points(FEW.positions, None), None, None),
    ("log_mass_labelled.csv", BOXED, FEW, None, None),
    ("tipsy.std", BOXED, Points(FEW.positions - 50, 1.3876831e14), 1, 0.3),
    ("galaxies.parquet", BOXED, Points(FEW.positions, None), None, None),
]


@pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")
@pytest.mark.parametrize(("name", "options", "points", "redshift", "omega_m"), RIGHT, ids=[row[0] for row in RIGHT])
def test_right_values(name, options, points, redshift, omega_m, comm):
    catalog = read_catalog(CASES / name, mpicomm=comm, **options)
    np.testing.assert_allclose(gather_rows(catalog.positions, comm), points.positions, atol=2e-3)
    np.testing.assert_allclose(catalog.boxsize, 100, rtol=1e-6)
    if points.masses is None:
        assert catalog.masses is None
    else:
        np.testing.assert_allclose(gather_rows(catalog.masses, comm), points.masses, rtol=1e-5)
    if "velocities" in options:
        np.testing.assert_allclose(catalog.velocities, 100, rtol=1e-5)
    for key, value, right in (("redshift", catalog.redshift, redshift), ("Omega_m", catalog.omega_m, omega_m)):
        assert (key in catalog.assumptions) == (right is None)
        if right is not None:
            assert value == pytest.approx(right)


def read_with_warnings(name, comm, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        catalog = read_catalog(CASES / name, mpicomm=comm, **options)
    return catalog, comm.bcast(" ".join(str(each.message) for each in caught))


def warnings_of(name, comm, **options):
    _, said = read_with_warnings(name, comm, **options)
    return said


def test_swift_s_black_holes_keep_their_masses_apart(comm):
    masses = gather_rows(read_catalog(CASES / "swift_0005", types=[1, 5], mpicomm=comm).masses, comm)
    np.testing.assert_allclose(masses, [1.736e13] * 4000 + [7e9] * 40, rtol=1e-6)


def test_gadget_4_without_h_scales_its_masses(comm, common_path):
    if comm.rank == 0:
        (common_path / "a").write_bytes((CASES / "g4_hfree.hdf5").read_bytes())
        with h5py.File(common_path / "a", "r+") as file:
            file["PartType1/Masses"] = np.full(4000, file["Header"].attrs["MassTable"][1])
            file["Header"].attrs["MassTable"] = [0.0, 0.0]
    comm.Barrier()
    total = comm.allreduce(read_catalog(common_path / "a", mpicomm=comm).masses.sum())
    assert total == pytest.approx(0.25 * 2.77536627e11 * 100**3, rel=1e-6)


def test_velociraptor_s_physical_lengths(comm):
    with pytest.raises(InputError, match=r"physical Mpc.*Give --hubble"):
        read_catalog(CASES / "vr_like.properties", mpicomm=comm)
    catalog, said = read_with_warnings("vr_like.properties", comm, hubble=0.7)
    rows = gather_rows(np.c_[catalog.positions, catalog.masses], comm)
    np.testing.assert_allclose(rows, np.column_stack(FEW), rtol=1e-6)
    assert catalog.redshift == 1
    assert catalog.boxsize == pytest.approx([100] * 3)
    assert "--hosts-only" in said


@pytest.mark.parametrize(("name", "options"), [("with_subhalos.list", {}), ("vr_like.properties", {"hubble": 0.7})])
def test_subhalos_are_pointed_out(name, options, comm):
    assert "--hosts-only to keep the 480 hosts" in warnings_of(name, comm, **options)
    hosts, said = read_with_warnings(name, comm, hosts_only=True, **options)
    assert comm.allreduce(len(hosts.ids)) == 480
    assert not said
    assert not warnings_of(name, comm, equal_masses=True, **options)


def test_galaxies_with_their_hosts_masses_are_pointed_out(comm):
    assert "--equal-masses" in warnings_of("hod_galaxies.txt", comm, boxsize=100)
    assert not warnings_of("hod_galaxies.txt", comm, boxsize=100, equal_masses=True)


def test_whole_numbers_written_as_reals_are_ids(comm):
    catalog, _ = read_with_warnings("float_ids.txt", comm, boxsize=100)
    assert gather_rows(catalog.ids, comm).tolist() == [9 * 10**16, *range(1, 600)]


@pytest.mark.parametrize("name", ["groups_kpc.hdf5", "log_mass_labelled.csv"])
def test_displacements(name, comm):
    catalog = read_catalog(CASES / name, boxsize=100, mpicomm=comm)
    result = mak_mpi.reconstruct(catalog.positions, masses=catalog.masses, boxsize=100, mesh=False, mpicomm=comm)
    assert result.statistics["rms_displacement"] == pytest.approx(12.6, abs=0.05)


def printed(comm, capsys, *arguments):
    status = call(*arguments)
    return status, comm.bcast("".join(capsys.readouterr()))


def test_a_survey_is_recognised_with_or_without_a_box(comm, capsys):
    for box, expected in (([], 0), (["--box", 100], 2)):
        status, text = printed(comm, capsys, "info", CASES / "sky.txt", *box)
        assert status == expected
        assert "survey command" in text
        assert "Mpc/h\n" not in text


@pytest.mark.parametrize(("name", "rows"), [("one_row.txt", 1), ("tipsy.std", 600)])
def test_info_needs_no_box(name, rows, comm, capsys):
    status, text = printed(comm, capsys, "info", CASES / name)
    assert status == 0
    assert re.search(rf"rows: +{rows}\nbox: +unknown", text)


SIMULATION = ["simulate", "--box", 400, "--ngrid", 8, "--seed", 1, "--steps", 2]


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("pk_header_z1.dat", [], 6e-4),  # the tables were scaled by rounded growth factors
        ("pk_class_z1.dat", [], 6e-4),
        ("pk_z99.dat", ["--pk-redshift", 99], 4e-3),
        ("pk_no_h.dat", ["--pk-hubble", 0.6774], 1e-5),
    ],
)
def test_spectra_are_brought_to_today_and_to_units_of_h(name, options, tolerance, comm, common_path, capsys):
    for table, more in (("pk_z0.dat", []), (name, options)):
        status, text = printed(comm, capsys, *SIMULATION, "--pk", CASES / table, *more, "-o", common_path / table)
        assert status == 0
        sigma8 = float(re.search(r"sigma8 = ([\d.]+)", text)[1])
        assert sigma8 == pytest.approx(0.816, rel=tolerance)
    right = mak_mpi.read_field(common_path / "pk_z0.dat", mpicomm=comm).values
    ours = mak_mpi.read_field(common_path / name, mpicomm=comm).values
    np.testing.assert_allclose(ours, right, rtol=tolerance, atol=1e-5)


@pytest.mark.parametrize(("name", "option"), [("pk_z99.dat", "--pk-redshift"), ("pk_no_h.dat", "--pk-hubble")])
def test_spectra_that_lack_a_fact_are_refused(name, option, comm, common_path, capsys):
    status, text = printed(comm, capsys, *SIMULATION, "--pk", CASES / name, "-o", common_path / "out.h5")
    assert status == 2
    assert f"Give {option}" in text
    assert not (common_path / "out.h5").exists()

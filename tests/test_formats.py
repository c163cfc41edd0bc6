"""Every format gives back the particles that were put in, and damage gives a message."""

import gzip
import shutil
import sys
from pathlib import Path

import code_writers as codes
import h5py
import numpy as np
import pytest
import writers
from mpi4py import MPI
from support import ROOT, gather_rows, run_python
from writers import BOX, COUNT, IDS, MASSES, POSITIONS, VELOCITIES, H

from mak_mpi import InputError, read_catalog
from mak_mpi.io.simulations import source
from mak_mpi.parallel.collective import on_root

XYZ = {"x": POSITIONS[:, 0], "y": POSITIONS[:, 1], "z": POSITIONS[:, 2], "mass": MASSES, "id": IDS}
BOXED = {"boxsize": BOX}
MATTER = {"omega_m": 0.3}
HALOS = "mass velocity header"
# name: how to write it, options to read it with, and what it holds beside positions
CASES = {
    "gadget 1": (writers.gadget_binary, {}, "id velocity header"),
    "gadget 2, big, double": (lambda p: writers.gadget_binary(p, 2, ">", "f8", 3, unit=1), {}, "id velocity header"),
    "gadget masses": (lambda p: writers.gadget_binary(p, files=2, table_mass=0), BOXED, "id mass velocity header"),
    "arepo": (writers.arepo, {}, "id velocity header"),
    "swift": (lambda p: writers.swift(p, False), {}, "id mass velocity header"),
    "swift virtual": (lambda p: writers.swift(p, True), {}, "id mass velocity header"),
    "fastpm": (writers.bigfile, {}, "id velocity header"),
    "fastpm halos": (writers.bigfile, {"dataset": "LL-0.200"}, "id mass velocity header"),
    "mp-gadget": (lambda p: writers.bigfile(p, True), {}, "id velocity header"),
    "npy": (lambda p: writers.numpy(p, POSITIONS.astype(">f8")), BOXED, ""),
    "npy (3, N)": (lambda p: writers.numpy(p, POSITIONS.T.copy()), BOXED, ""),
    "npy Fortran": (lambda p: writers.numpy(p, np.asfortranarray(POSITIONS)), BOXED, ""),
    "npy (3, N) Fortran": (lambda p: writers.numpy(p, POSITIONS.T / BOX), BOXED | {"length_unit": "box"}, ""),
    "npy wide": (
        lambda p: writers.numpy(p, np.c_[MASSES, POSITIONS]),
        BOXED | {"columns": [1, 2, 3], "mass_column": "0"},
        "mass",
    ),
    "npy records": (lambda p: writers.numpy(p, writers.records()), BOXED, "id mass"),
    "npz": (lambda p: writers.numpy(p, **XYZ, boxsize=BOX), {}, "id mass"),
    "npz deflated": (
        lambda p: writers.numpy(p, save=np.savez_compressed, a=POSITIONS, b=IDS),
        BOXED | {"columns": ["a"]},
        "",
    ),
    "hdf5 array": (lambda p: writers.hdf5(p, {"some/where": POSITIONS.T}), {}, ""),
    "hdf5 group": (lambda p: writers.hdf5(p, {f"halos/{name}": values for name, values in XYZ.items()}), {}, "id mass"),
    "hdf5 compound": (
        lambda p: writers.hdf5(p, {"a": writers.records(), "b": writers.records()[:9]}),
        {"dataset": "a"},
        "id mass",
    ),
    "fits": (lambda p: writers.astropy(p, "fits"), BOXED | {"hubble": H}, "id mass"),
    "ecsv": (lambda p: writers.astropy(p, "ascii.ecsv"), BOXED | {"hubble": H}, "id mass"),
    "csv": (lambda p: writers.text(p, ["id,x,y,z,mass", *writers.text_rows(",")]), BOXED, "id mass"),
    "rvint": (writers.abacus_rvint, {}, "header centred"),
    "48-bit IDs, 64-bit coordinates": (codes.narrow_ids, {}, "header"),
    "subfind": (codes.subfind, {}, HALOS),
    "subfind, no units": (lambda p: codes.subfind(p, states_units=False), {"dataset": "Subhalo"}, HALOS),
    "subfind, Gadget-4": (lambda p: codes.subfind(p, gadget4=True), {}, HALOS),
    "velociraptor, physical": (lambda p: codes.velociraptor(p, False), {}, f"id {HALOS}"),
    "velociraptor, comoving": (lambda p: codes.velociraptor(p, True), {}, f"id {HALOS}"),
    "rockstar ascii": (codes.rockstar_ascii, {}, f"id {HALOS}"),
    "rockstar binary": (codes.rockstar_binary, {}, f"id {HALOS}"),
    "ahf": (codes.ahf, BOXED | MATTER, f"id {HALOS}"),
    "pinocchio": (codes.pinocchio, BOXED | MATTER | {"hubble": H}, f"id {HALOS}"),
    "tipsy": (codes.tipsy, BOXED | MATTER, f"{HALOS} centred"),
    "tipsy, native": (lambda p: codes.tipsy(p, "<", "f8", 28, "PKDGRAV"), {}, f"{HALOS} centred"),
    "tipsy, ChaNGa": (lambda p: codes.tipsy(p, parameters="ChaNGa"), {}, f"{HALOS} centred rounded"),
    "ramses": (codes.ramses, {}, f"id {HALOS}"),
    "ramses, legacy": (lambda p: codes.ramses(p, legacy=True), {}, f"id {HALOS}"),
    "parquet": (codes.parquet, {}, "id mass header"),
    "parquet folder": (lambda p: codes.parquet(p, 11, vectors=True), {}, "id mass header"),
    "parquet, astropy": (lambda p: writers.astropy(p, "parquet"), BOXED | {"hubble": H}, "id mass"),
    "pandas fixed": (lambda p: codes.pandas(p, "fixed"), BOXED, "id mass"),
    "pandas table": (lambda p: codes.pandas(p, "table"), BOXED | {"columns": [2, 3, 4]}, "id mass"),
    "pandas data columns": (lambda p: codes.pandas(p, "columns"), BOXED, "id mass"),
}


@pytest.mark.parametrize("name", CASES)
def test_each_format_is_read_right(name, comm, common_path, monkeypatch):
    write, options, holds = CASES[name]
    monkeypatch.setattr(source, "CHUNK_ROWS", 64)
    path = on_root(comm, lambda: write(common_path / "data"))
    catalog = read_catalog(path, velocities="velocity" in holds, mpicomm=comm, **options)
    rtol = 1e-4 if "rounded" in holds else 1e-6  # units that are derived through G
    length_rtol = rtol if "rounded" in holds else 1e-7
    expected = POSITIONS - BOX / 2 if "centred" in holds else POSITIONS
    np.testing.assert_allclose(gather_rows(catalog.positions, comm), expected, atol=1e-4, rtol=length_rtol)
    np.testing.assert_allclose(catalog.boxsize, BOX, rtol=length_rtol)
    assert gather_rows(catalog.ids, comm).tolist() == (IDS if "id" in holds else np.arange(COUNT)).tolist()
    assert (catalog.masses is not None) == ("mass" in holds) and len(catalog.ids) < COUNT / comm.size + 30
    if "mass" in holds:
        np.testing.assert_allclose(gather_rows(catalog.masses, comm), MASSES, rtol=rtol)
    if "velocity" in holds:
        np.testing.assert_allclose(gather_rows(catalog.velocities, comm), VELOCITIES, rtol=rtol)
    assert (catalog.redshift, catalog.omega_m) == pytest.approx((3, 0.3) if "header" in holds else (0, 0.307494))


def test_types_subsamples_and_redshift_space(comm, common_path):
    path = on_root(comm, lambda: writers.gadget_binary(common_path / "snap", files=2))
    both = gather_rows(read_catalog(path, types=[0, 1], mpicomm=comm).masses, comm)
    np.testing.assert_allclose(both / 1e10, [1] * 14 + [writers.PARTICLE_MASS] * COUNT)
    kept = [gather_rows(read_catalog(path, subsample=0.3, mpicomm=each).ids, each) for each in (comm, MPI.COMM_SELF)]
    assert np.array_equal(*kept) and 60 < len(kept[0]) < 120
    moved = gather_rows(read_catalog(path, to_redshift_space="y", mpicomm=comm).positions, comm)
    np.testing.assert_allclose(moved - POSITIONS, VELOCITIES * [0, 1, 0] / (25 * np.sqrt(0.3 * 64 + 0.7)), atol=1e-4)


def shorten(path, count=40):
    Path(path).write_bytes(Path(path).read_bytes()[:-count])


def overclaim(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("position", (10**12, 3), "f8", chunks=(1000, 3))


def with_row(values, row, value):
    changed = values.copy()
    changed[row] = value
    return changed


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("gadget masses", lambda p: Path(f"{p}.1").unlink(), r"data\.1 is missing"),
        ("gadget masses", lambda p: shorten(f"{p}.1"), r"data\.1 is truncated"),
        ("arepo", lambda p: Path(f"{p}.1.hdf5").unlink(), r"data\.1\.hdf5 is missing"),
        ("arepo", lambda p: shorten(f"{p}.1.hdf5"), r"data\.1\.hdf5 is truncated"),
        ("swift virtual", lambda p: Path(f"{p}.1.hdf5").unlink(), r"data\.1\.hdf5 is missing"),
        ("fastpm", lambda p: shorten(p / "1/Position/00000A"), "00000A is truncated"),
        ("fastpm", lambda p: (p / "1/ID/000003").unlink(), "000003 is missing"),
        ("npy", shorten, r"claims the shape \(300, 3\)"),
        ("fits", lambda p: shorten(p, 5000), "truncated"),
        ("rvint", shorten, "truncated"),
        ("tipsy", shorten, "truncated"),
        ("parquet", shorten, "truncated"),
        ("subfind", lambda p: (p / "fof_subhalo_tab_007.3.hdf5").unlink(), r"007\.3\.hdf5 is missing"),
        ("ramses", lambda p: (p / "output_00007/part_00007.out00003").unlink(), "out00003 is missing"),
        ("rockstar ascii", lambda p: p.with_name("halos_12.4.ascii").unlink(), r"12\.4\.ascii is missing"),
        ("hdf5 array", overclaim, "not all of it was written"),
        ("npy", lambda p: writers.numpy(p, with_row(POSITIONS, 250, np.nan)), r"row 250 .* of .*data has the position"),
        (
            "npz",
            lambda p: writers.numpy(p, **XYZ | {"mass": with_row(MASSES, 7, -1)}, box=BOX),
            "row 7 .* must be positive",
        ),
        ("npy", lambda p: writers.numpy(p, POSITIONS * [1, 0.5, 1]), "do not fill the box.* of y (?!.*--force)"),
        ("npy", lambda p: writers.numpy(p, POSITIONS * 1e3), "more than one box.*--length-unit kpc/h"),
        ("npy", lambda p: writers.numpy(p, POSITIONS * 1.3), "more than one box"),
        ("npy", lambda p: writers.numpy(p, POSITIONS / BOX), "--length-unit box"),
        ("npy", lambda p: writers.numpy(p, MASSES), r"\(N, 3\)"),
        ("npy", lambda p: p.write_bytes(b"\1\0\2\0\0\7" * 99), "no format that mak_mpi knows"),
        ("gadget 1", lambda p: writers.gadget_binary(p, table_mass=1), "could be kpc/h or Mpc/h. Give --length-unit"),
        ("npz", lambda p: writers.numpy(p, **XYZ), "Give --box"),
    ],
)
def test_damage_and_mistakes_get_one_message_on_every_rank(name, damage, message, comm, common_path):
    write, options, _ = CASES[name]
    path = on_root(comm, lambda: write(common_path / "data"))
    on_root(comm, lambda: damage(common_path / "data"))
    with pytest.raises(InputError, match=message):
        read_catalog(path, mpicomm=comm, **options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("csv", {"columns": ["x", "y", "zz"]}, "Did you mean z"),
        ("csv", {"types": [1]}, "--types does not apply"),
        ("csv", {"hosts_only": True}, "no column that names a halo's host"),
        ("fits", {"hubble": None}, "Give --hubble"),
        ("arepo", {"types": [0]}, r"Choose among \[1\]"),
        ("hdf5 compound", {"dataset": None, "columns": ["p", "q", "r"]}, "it could be /a, /b"),
    ],
)
def test_choices_that_do_not_fit_are_refused(name, options, message, tmp_path):
    write, usual_options, _ = CASES[name]
    with pytest.raises(InputError, match=message):
        read_catalog(write(tmp_path / "data"), **usual_options | options)


def test_force_accepts_partial_coverage_and_masses_come_from_a_second_file(tmp_path):
    path = writers.numpy(tmp_path / "a", POSITIONS / 2)
    masses = writers.numpy(tmp_path / "m", MASSES)
    assert np.array_equal(read_catalog(path, boxsize=BOX, masses=masses, force=True).masses, MASSES)
    with pytest.raises(InputError, match="each of 300 rows"):
        read_catalog(path, boxsize=BOX, masses=writers.numpy(tmp_path / "m", MASSES[1:]))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("rvint", "blosc", "abacus"), ("parquet", "pyarrow.parquet", "parquet")],
)
def test_a_missing_library_is_named(name, module, extra, tmp_path, monkeypatch):
    write, _, _ = CASES[name]
    path = write(tmp_path / "data")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"mak_mpi\[{extra}\]"):
        read_catalog(path, boxsize=BOX)


def test_a_missing_hdf5_filter_is_named():
    script = "import sys; sys.modules['hdf5plugin'] = None; from mak_mpi.cli.main import main; sys.exit(main())"
    done = run_python("-c", script, "info", ROOT / "tests/data/cases/quijote_snapdir_002", check=False)
    assert done.returncode == 2 and "pip install 'mak_mpi[compressed]'" in done.stderr and "damaged" not in done.stderr


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["gadget 1", "gadget 2, big, double", "fastpm", "npy", "npz", "csv", "ecsv", "rvint", "gz"]
)
def test_fuzzed_headers_end_in_a_result_or_a_clear_error(name, tmp_path):
    write, options, _ = CASES["csv" if name == "gz" else name]
    (tmp_path / "clean").mkdir()
    path = Path(write(tmp_path / "clean" / "data"))
    if name == "gz":
        path.write_bytes(gzip.compress(path.read_bytes()))
    files = [path / "Header/attr-v2", path / "1/Position/header"] if path.is_dir() else sorted(path.parent.iterdir())
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(150):
        victim = files[rng.integers(len(files))]
        shutil.copy(victim, tmp_path / "kept")
        data = np.fromfile(victim, np.uint8)
        data[rng.integers(min(len(data), 420), size=3)] = rng.choice([0, 255, 45, 57, 10, rng.integers(256)], 3)
        if rng.random() < 0.3:
            data = data[: rng.integers(len(data))]
        data.tofile(victim)
        try:
            catalog = read_catalog(path, **options)
            assert len(catalog.ids) <= COUNT and np.isfinite(catalog.positions).all()
        except InputError as error:
            refused += 1
            assert "\n" not in str(error) and str(tmp_path) in str(error)
        shutil.copy(tmp_path / "kept", victim)
    assert refused > 20

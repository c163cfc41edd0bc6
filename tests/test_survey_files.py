"""The survey command: catalogues in and out, masks, mistakes, and resuming."""

import gzip
import json
import os
from functools import cache
from typing import NamedTuple

import h5py
import numpy as np
import pyarrow.parquet
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from mpi4py import MPI
from support import call, run_cli, shared_file
from surveys import cartesian, distance, positions_of, rms, sky_points

from mak_mpi import IterativeFFTReconstruction
from mak_mpi.io.tables import table as table_layer
from mak_mpi.io.tables import text

GALAXIES = sky_points(1500, 1)
RANDOMS = sky_points(12000, 2)
BOX = {"nmesh": 24, "boxsize": 480, "boxcenter": [250, 0, 0]}
MODEL = ["--bias", 2, "--growth-rate", 0.7]
QUICK = [*MODEL, "--method", "standard", "--nmesh", 24, "--box", 480, "--boxcenter", 250, 0, 0]


def some_weights(count):
    """Every fiftieth is 0."""
    weights = np.random.default_rng(3).uniform(0.5, 1.5, count)
    weights[::50] = 0
    return weights


GALAXY_WEIGHTS = some_weights(1500)
RANDOM_WEIGHTS = some_weights(12000)


class Shifted(NamedTuple):
    galaxies: np.ndarray
    randoms: np.ndarray


def within(zrange, sky, weights):
    """The positions and the weights of those rows."""
    _, _, z = sky
    is_kept = (zrange[0] <= z) & (z <= zrange[1])
    return positions_of(*sky)[is_kept], weights[is_kept]


@cache
def expected(field="disp+rsd", zrange=(0, 1)):
    """The shifted galaxies and randoms, from the class and the tests' own geometry."""
    data, data_weights = within(zrange, GALAXIES, GALAXY_WEIGHTS)
    randoms, randoms_weights = within(zrange, RANDOMS, RANDOM_WEIGHTS)
    catalogs = {"data_positions": data, "randoms_positions": randoms}
    catalogs |= {"data_weights": data_weights, "randoms_weights": randoms_weights}
    done = IterativeFFTReconstruction(0.7, 2, mpicomm=MPI.COMM_SELF, **BOX, **catalogs)
    return Shifted(done.read_shifted_positions(data), done.read_shifted_positions(randoms, field))


def table_of(sky, weights):
    count = len(weights)
    ids = 2**63 - 1 - np.arange(count)
    names = [f"obj {row}" for row in range(count)]
    ra, dec, z = sky
    return Table({"TARGETID": ids, "RA": ra, "DEC": dec, "NAME": names, "Z": z, "WEIGHT": weights})


def write_pair(folder, change=lambda table: table, change_randoms=None):
    change_randoms = change_randoms or change
    change(table_of(GALAXIES, GALAXY_WEIGHTS)).write(folder / "g.fits")
    change_randoms(table_of(RANDOMS, RANDOM_WEIGHTS)).write(folder / "r.fits")
    return ["survey", folder / "g.fits", "--randoms", folder / "r.fits", "-o", folder / "out"]


def changed(**columns):
    """Sets columns from functions of the table, or drops them."""

    def change(table):
        made = {name: make(table) for name, make in columns.items() if make is not None}
        table.remove_columns([name for name in columns if name in table.colnames])
        table.update(made)
        return table

    return change


def positions_in(table):
    return positions_of(*(np.asarray(table[name], float) for name in ("RA", "DEC", "Z")))


def write_fits(path, table):
    table["FLAGS"] = np.arange(len(table), dtype=np.uint64) + 2**63
    extension = fits.table_to_hdu(table)
    lists = fits.Column("LIST", "PJ()", array=np.array([np.arange(row % 3) for row in range(len(table))], object))
    extension = fits.BinTableHDU.from_columns(extension.columns + lists, fits.Header({"SURVEY": "ours"}))
    fits.HDUList([fits.PrimaryHDU(), extension, fits.ImageHDU(np.eye(3), name="EXTRA")]).writeto(path, checksum=True)


def read_fits(path):
    with fits.open(path, checksum=True) as file:
        assert file[1].header["SURVEY"] == "ours" and np.array_equal(file["EXTRA"].data, np.eye(3))
        rows = (file[1].data["FLAGS"] - np.uint64(2**63)).astype(int)
        assert [len(each) for each in file[1].data["LIST"]] == (rows % 3).tolist()
        return Table({name: np.array(file[1].data[name]) for name in file[1].data.names[:6]})


def write_group(path, table):
    with h5py.File(path, "w") as file:
        file["meta/notes"] = np.arange(4)
        for name in table.colnames:
            values = np.array(table[name], h5py.string_dtype() if name == "NAME" else None)
            file.create_dataset(f"LSS/{name}", data=values, compression="gzip").attrs["about"] = name


def read_group(path):
    with h5py.File(path) as file:
        assert file["meta/notes"][:].tolist() == [0, 1, 2, 3] and file["LSS/RA"].attrs["about"] == "RA"
        return Table({name: (each.asstr() if name == "NAME" else each)[:] for name, each in file["LSS"].items()})


def by_astropy(**options):
    return lambda path, table: table.write(path, **options), lambda path: Table.read(path, **options)


def read_parquet(path):
    """astropy's own reader needs pandas."""
    return Table(pyarrow.parquet.read_table(path).to_pydict())


FORMATS = {
    "fits": (write_fits, read_fits),
    "fits.gz": (write_fits, read_fits),
    "h5": (write_group, read_group),
    "hdf5": by_astropy(path="catalogue"),
    "parquet": (lambda path, table: table.write(path, format="parquet"), read_parquet),
    "csv": by_astropy(format="ascii.csv"),
    "ecsv": by_astropy(format="ascii.ecsv"),
    "txt": by_astropy(format="ascii.commented_header"),
}


@pytest.mark.parametrize("ending", FORMATS)
def test_each_format_comes_back_with_only_its_coordinates_changed(ending, comm, common_path, monkeypatch):
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 1100)
    monkeypatch.setattr(text, "BATCH_BYTES", 90_000)
    write, read = FORMATS[ending]
    names = [f"{name}.{ending}" for name in ("g", "r0", "r1")]
    randoms = table_of(RANDOMS, RANDOM_WEIGHTS)
    tables = [table_of(GALAXIES, GALAXY_WEIGHTS), randoms[:5000], randoms[5000:]]
    if comm.rank == 0:
        for name, table in zip(names, tables, strict=True):
            write(common_path / name, table.copy())
    comm.Barrier()
    files = [common_path / names[0], "--randoms", common_path / names[1], common_path / names[2]]
    options = ["--zrange", 0.06, 0.11, "--convention", "reciso", "-q"]
    assert call("survey", *files, *QUICK, *options, "-o", common_path / "out") == 0
    assert set(os.listdir(common_path / "out")) - {".survey.json.claim"} == {
        *names,
        "displacements.h5",
        "survey.json",
        "survey.png",
    }
    results = [read(common_path / "out" / name) for name in names]
    for table, result in zip(tables, results, strict=True):
        kept = table[(table["Z"] >= 0.06) & (table["Z"] <= 0.11)]
        assert result["TARGETID"].tolist() == kept["TARGETID"].tolist()
        assert np.array(result["NAME"], str).tolist() == kept["NAME"].tolist()
        assert result["WEIGHT"].tolist() == kept["WEIGHT"].tolist() and result["RA"].min() >= 0
    found = np.concatenate([positions_in(result) for result in results])
    np.testing.assert_allclose(found, np.concatenate(expected("disp", (0.06, 0.11))), atol=1e-3)
    assert ((common_path / "out" / names[0]).read_bytes()[:2] == b"\x1f\x8b") == ending.endswith(".gz")


@pytest.mark.parametrize(
    ("separator", "newline", "encoding", "comma"),
    [
        (" ", "\n", "utf-8", False),
        (";", "\r\n", "utf-8-sig", True),
        ("\t", "\r\n", "utf-16", False),
        (" | ", "\r", "latin-1", False),
    ],
)
def test_text_keeps_everything_but_the_numbers(separator, newline, encoding, comma, tmp_path):
    def lines(sky, weights):
        numbers = [
            [str(value).replace(".", "," if comma else ".") for value in row] for row in zip(*sky, weights, strict=True)
        ]
        rows = [separator.join(['"é; #1"', *row]) for row in numbers]
        return [
            "My survey",
            separator.join(["name", "Ra [deg]", "dec", "Redshift", "weight"]),
            *rows[:9],
            "",
            "# é",
            *rows[9:],
        ]

    job = write_pair(tmp_path)
    given = lines(GALAXIES, GALAXY_WEIGHTS)
    job[1] = tmp_path / "g.txt.gz"
    job[1].write_bytes(gzip.compress(newline.join(given).encode(encoding)))
    assert call(*job, *QUICK) == 0
    written = gzip.decompress((tmp_path / "out/g.txt.gz").read_bytes())
    assert written[:5] == newline.join(given).encode(encoding)[:5]
    written = written.decode(encoding).split(newline)
    assert [written[place] for place in (0, 1, 11, 12)] == [given[place] for place in (0, 1, 11, 12)]
    before, after = ([line.rsplit(separator, 4) for line in each[2:11] + each[13:]] for each in (given, written))
    assert [(row[0], row[4]) for row in before] == [(row[0], row[4]) for row in after]
    sky = np.array([[float(field.replace(",", ".")) for field in row[1:4]] for row in after])
    np.testing.assert_allclose(positions_of(*sky.T), expected().galaxies, atol=1e-3)


def galactic(table):
    return SkyCoord(table["RA"], table["DEC"], unit="deg").galactic


def equatorial(table):
    return SkyCoord(l=table["l"], b=table["b"], unit="deg", frame="galactic").icrs


COORDINATES = {
    "cz": (changed(CZ=lambda t: t["Z"] * 299792.458, Z=None), [], changed(Z=lambda t: t["CZ"] / 299792.458)),
    "radians, stated": (
        changed(RA=lambda t: np.radians(t["RA"]) * units.rad, DEC=lambda t: np.radians(t["DEC"]) * units.rad),
        [],
        changed(RA=lambda t: np.degrees(t["RA"].value), DEC=lambda t: np.degrees(t["DEC"].value)),
    ),
    "hours": (changed(RA=lambda t: t["RA"] / 15), ["--angle-unit", "hour"], changed(RA=lambda t: t["RA"] * 15)),
    "signed": (changed(RA=lambda t: (t["RA"] + 180) % 360 - 180), [], lambda t: t[t["RA"] < 180]),
    "named": (
        changed(A=lambda t: t["RA"], B=lambda t: t["DEC"], RA=None, DEC=None),
        ["--columns", "a", "b", "z"],
        changed(RA=lambda t: t["A"], DEC=lambda t: t["B"]),
    ),
    "distance": (
        changed(DIST=lambda t: distance(t["Z"]) / 0.7 * units.Mpc, Z=None),
        ["--hubble", 0.7],
        lambda t: cartesian(t["RA"], t["DEC"], t["DIST"].value * 0.7),
    ),
    "cartesian": (changed(Position=positions_in, RA=None, DEC=None, Z=None), [], lambda t: np.array(t["Position"])),
}


@pytest.mark.parametrize("name", COORDINATES)
def test_other_coordinates(name, tmp_path):
    change, options, undo = COORDINATES[name]
    assert call(*write_pair(tmp_path, change), *QUICK, *options) == 0
    result = undo(Table.read(tmp_path / "out/g.fits"))
    np.testing.assert_allclose(
        positions_in(result) if isinstance(result, Table) else result, expected().galaxies, atol=1e-3
    )


def test_randoms_in_another_frame(tmp_path):
    to_galactic = changed(l=lambda t: galactic(t).l.deg, b=lambda t: galactic(t).b.deg, RA=None, DEC=None)
    assert call(*write_pair(tmp_path, change_randoms=to_galactic), *QUICK) == 0
    back = changed(RA=lambda t: equatorial(t).ra.deg, DEC=lambda t: equatorial(t).dec.deg)
    np.testing.assert_allclose(positions_in(back(Table.read(tmp_path / "out/r.fits"))), expected().randoms, atol=1e-3)


def test_distances_follow_the_cosmology_or_a_table(tmp_path):
    job = write_pair(tmp_path)
    redshifts = np.linspace(0, 0.3, 50)
    np.savetxt(tmp_path / "table.txt", np.column_stack([redshifts, distance(redshifts, 0.2)]))
    for options in (["--omega-m", 0.2], ["--distances", tmp_path / "table.txt"]):
        assert call(*job, *QUICK, *options, "--overwrite") == 0
        with h5py.File(tmp_path / "out/displacements.h5") as file:
            np.testing.assert_allclose(file["galaxies/position"], positions_of(*GALAXIES, 0.2), atol=1e-3)


BOSS = changed(
    WEIGHT_SYSTOT=lambda t: t["WEIGHT"],
    WEIGHT_CP=lambda t: 1.0 + np.arange(len(t)) % 2,
    WEIGHT_NOZ=lambda t: 1.0 + np.arange(len(t)) % 3,
    WEIGHT_FKP=lambda t: 1 / (1 + np.arange(len(t)) % 2 + np.arange(len(t)) % 3),
    WEIGHT=None,
)
ONLY_FKP = changed(WEIGHT_FKP=lambda t: t["WEIGHT"], WEIGHT=None)
DESI = changed(WEIGHT=lambda t: t["WEIGHT"] * t["Z"], WEIGHT_FKP=lambda t: 1 / t["Z"])


@pytest.mark.parametrize(
    ("data", "randoms", "options", "printed"),
    [
        (BOSS, ONLY_FKP, ["--weights", "boss"], "WEIGHT_SYSTOT x WEIGHT_FKP x (WEIGHT_CP + WEIGHT_NOZ - 1)"),
        (BOSS, ONLY_FKP, [], "(WEIGHT_CP + WEIGHT_NOZ - 1) (by their names)"),
        (DESI, DESI, ["--weights", "DESI"], "WEIGHT x WEIGHT_FKP"),
        (DESI, ONLY_FKP, ["--weights", "weight_fkp", "weight", "--randoms-weights", "weight_fkp"], "(given)"),
    ],
)
def test_weights(data, randoms, options, printed, tmp_path, capsys):
    assert call(*write_pair(tmp_path, data, randoms), *QUICK, *options) == 0
    assert printed in capsys.readouterr().out
    np.testing.assert_allclose(positions_in(Table.read(tmp_path / "out/g.fits")), expected().galaxies, atol=1e-3)


def with_value(column, value):
    return changed(**{column: lambda t: np.where(np.arange(len(t)) == 1234, value, t[column])})


def same(table):
    return table


@pytest.mark.parametrize(
    ("data", "randoms", "options", "message"),
    [
        (with_value("Z", -0.001), same, [], "row 1234 (counted from 0) of"),
        (with_value("Z", 0), same, [], "z <= 0"),
        (same, with_value("DEC", np.nan), [], "NaN"),
        (with_value("WEIGHT", -1), same, [], "negative weight"),
        (changed(WEIGHT=lambda t: 0 * t["Z"]), same, [], "weight above 0"),
        (changed(RA=lambda t: t["DEC"], DEC=lambda t: t["RA"]), same, [], "swapped"),
        (changed(Z=lambda t: t["Z"] * 3e5), same, [], "--radial"),
        (changed(RA=lambda t: np.radians(t["RA"]), DEC=lambda t: np.radians(t["DEC"])), None, [], "radians"),
        (changed(RA=lambda t: t["RA"] / 15), None, [], "hours"),
        (changed(RA=None), same, [], "Give --columns"),
        (same, lambda t: t[t["DEC"] > -15], [], "no randoms"),
        (same, lambda t: t[t["Z"] < 0.11], [], "no randoms"),
        (lambda t: t[t["DEC"] > 0], same, [], "footprints differ"),
        (lambda t: t[t["Z"] < 0.1], same, [], "n(z) differs"),
        (same, lambda t: t[:700], [], "too few randoms"),
        (same, same, ["--box", 200], "box is too small"),
        (same, same, ["--zrange", 1, 2], "within --zrange"),
        (same, same, ["--weights", "__import__('os').mkdir('x')"], "formulas are not read"),
        (same, same, ["--weights", "boss"], "no column weight_systot"),
        (same, same, ["--nmesh", 90000], "GB on a node"),
        (same, same, ["--mask", "mask.fits"], "either --randoms or --mask"),
    ],
)
def test_mistakes_are_named(data, randoms, options, message, comm, common_path, capsys):
    job = comm.bcast(write_pair(common_path, data, randoms) if comm.rank == 0 else None)
    assert call(*job, *QUICK, *options) == 2
    errors = capsys.readouterr().err
    if comm.rank == 0:
        assert message in errors and errors.count("error") == 1
        assert not list(common_path.glob("out/*"))


def test_nothing_is_overwritten_or_half_written(tmp_path, capsys):
    def refused(arguments, message):
        return call(*arguments, *QUICK) == 2 and message in capsys.readouterr().err

    job = write_pair(tmp_path)
    before = (tmp_path / "g.fits").read_bytes()
    (tmp_path / "other").mkdir()
    (tmp_path / "other/g.fits").write_bytes((tmp_path / "r.fits").read_bytes())
    assert refused([*job, "--randoms", tmp_path / "other/g.fits"], "name of its own")
    assert refused([*job, "--randoms", tmp_path / "other"], "is not a file")
    assert refused([*job, "-o", tmp_path, "--overwrite"], "also an input")
    assert call(*job, *QUICK) == 0 and refused(job, "--overwrite")
    assert refused([*job, "--resume", "--smoothing", 20], "not this one: its settings or inputs differ")
    (tmp_path / "r.fits").write_bytes((tmp_path / "r.fits").read_bytes()[:200_000])
    assert refused([*job, "-o", tmp_path / "new"], "truncated") and not os.listdir(tmp_path / "new")
    assert (tmp_path / "g.fits").read_bytes() == before


def test_force_turns_a_mismatch_into_a_warning(tmp_path, capsys):
    assert call(*write_pair(tmp_path, lambda t: t[t["DEC"] > 0], same), *QUICK, "--force", "-q") == 0
    assert "footprints differ" in capsys.readouterr().err
    assert "footprints differ" in json.loads((tmp_path / "out/survey.json").read_text())["warnings"][0]


@pytest.mark.parametrize(
    "parts",
    [
        [{"ra": (0, 360), "dec": (60, 90)}],
        [{"ra": (0, 360), "dec": (-90, 90)}],
        [{"ra": (150, 210), "dec": (10, 50)}, {"ra": (-30, 30), "dec": (-30, 0)}],
    ],
    ids=["pole", "whole sky", "two caps"],
)
def test_any_footprint_just_works(parts, tmp_path, capsys):
    for name, count in (("g", 1000), ("r", 10000)):
        sky = np.hstack([sky_points(count, count + seed, **part) for seed, part in enumerate(parts)])
        np.savetxt(tmp_path / f"{name}.txt", sky.T, header="RA DEC z")
    assert call("survey", tmp_path / "g.txt", "--randoms", tmp_path / "r.txt", *MODEL, "-o", tmp_path / "out") == 0
    assert not capsys.readouterr().err
    before, after = (positions_of(*np.loadtxt(folder / "g.txt").T) for folder in (tmp_path, tmp_path / "out"))
    assert 0.5 < rms(after - before) < 20


@pytest.mark.launches
def test_a_stopped_run_resumes_on_other_ranks_with_the_same_shifts(tmp_path, capsys):
    job = [*write_pair(tmp_path), *MODEL, "--tol", 1e-6, "--velocities"]
    assert call(*job, "-o", tmp_path / "one") == 0
    assert run_cli(*job, "--max-time", 0, ranks=3, check=False).returncode == 75
    assert os.listdir(tmp_path / "out") == ["survey.checkpoint"]
    assert call(*job) == 2 and call(*job, "--resume", "--bias", 3) == 2
    assert "different input" in capsys.readouterr().err
    assert "resuming from" in run_cli(*job, "--resume", ranks=7).stdout
    assert call(*job, "--resume") == 0 and "already" in capsys.readouterr().out
    with h5py.File(tmp_path / "one/displacements.h5") as one, h5py.File(tmp_path / "out/displacements.h5") as many:
        for name, values in one["galaxies"].items():
            np.testing.assert_allclose(many["galaxies"][name], values, atol=1e-2 if "velocity" in name else 1e-4)
        shifted = one["galaxies/position"][:] - one["galaxies/shift"][:]
    np.testing.assert_allclose(positions_in(Table.read(tmp_path / "out/g.fits")), shifted, atol=1e-3)
    record = json.loads((tmp_path / "out/survey.json").read_text())
    assert record["format_version"] == 1 and record["statistics"]["max_volume_error"] <= 1e-6


def write_mask(path, order="ring", frame="C", **cards):
    """Half as complete south of the equator."""
    pixels = HEALPix(64, order)
    centres = SkyCoord(
        *pixels.healpix_to_lonlat(np.arange(pixels.npix)), frame="galactic" if frame == "G" else "icrs"
    ).icrs
    inside = (np.abs(centres.ra.wrap_at("180d").deg) < 31) & (np.abs(centres.dec.deg) < 26)
    values = np.where(inside, np.where(centres.dec.deg > 0, 1, 0.5), -1.6375e30).reshape(-1, 1024)
    table = fits.BinTableHDU.from_columns([fits.Column("T", "1024E", array=values)])
    table.header.update({"ORDERING": order.upper(), "COORDSYS": frame, "NSIDE": 64} | cards)
    table.writeto(path, overwrite=True)


@pytest.mark.launches
@pytest.mark.parametrize(("order", "frame"), [("ring", "C"), ("nested", "G")])
def test_randoms_follow_a_mask_and_the_galaxies_n_of_z(order, frame, tmp_path):
    write_pair(tmp_path)
    write_mask(tmp_path / "mask.fits", order, frame)
    job = ["survey", tmp_path / "g.fits", "--mask", tmp_path / "mask.fits", *QUICK, "--force"]  # they do not follow it
    assert call(*job, "-o", tmp_path / "one") == 0
    run_cli(*job, "-o", tmp_path / "three", ranks=3)
    drawn, shifted = (Table.read(tmp_path / f"one/randoms_{name}.fits") for name in ("unshifted", "shifted"))
    assert (tmp_path / "one/randoms_unshifted.fits").read_bytes() == (
        tmp_path / "three/randoms_unshifted.fits"
    ).read_bytes()
    assert len(drawn) == len(shifted) == 20 * np.count_nonzero(GALAXY_WEIGHTS)
    assert np.mean(drawn["DEC"] > 0) == pytest.approx(2 / 3, abs=0.015) and np.abs(drawn["DEC"]).max() < 27
    assert np.average(drawn["Z"], weights=drawn["WEIGHT"]) == pytest.approx(
        np.average(GALAXIES[2], weights=GALAXY_WEIGHTS), abs=4e-4
    )
    assert 1 < rms(positions_in(drawn) - positions_in(shifted)) < 20


@pytest.mark.parametrize(
    ("cards", "message"), [({"ORDERING": "NESTED"}, "outside the mask"), ({"ORDERING": "NUNIQ"}, "ORDERING")]
)
def test_a_wrong_mask_is_named(cards, message, tmp_path, capsys):
    write_pair(tmp_path)
    write_mask(tmp_path / "mask.fits", **cards)
    assert call("survey", tmp_path / "g.fits", "--mask", tmp_path / "mask.fits", *QUICK, "-o", tmp_path / "out") == 2
    assert message in capsys.readouterr().err


def test_info_describes_a_survey(tmp_path, capsys):
    write_pair(tmp_path, with_value("Z", -0.001))
    assert call("info", tmp_path / "g.fits") == 0
    output = capsys.readouterr().out
    assert all(part in output for part in ("a survey", "1500", "from RA and DEC", "1 rows", "WEIGHT", "30 are 0"))


def test_real_files_are_understood(capsys):
    from mak_mpi.survey.selection.mask import HealpixMask

    assert "7562 square degrees" in HealpixMask(shared_file("data/cmass-mask/DR12v5_CMASS_North_mask.fits")).description
    assert call("info", shared_file("data/sdss-dr7/vollim_dr7_cbp_102709.fits")) == 0
    assert "120606" in capsys.readouterr().out

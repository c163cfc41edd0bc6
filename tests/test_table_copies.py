"""Shifted copies: types that cannot hold a shift, stale metadata, HDF5's structure, and refusals before the solve."""

import gzip
import json
import os

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from mpi4py import MPI
from rewriting import open_survey, records_of, rewrite
from support import call
from surveys import distance, positions_of, sky_points

from mak_mpi import InputError, InputWarning, read_catalog
from mak_mpi.parallel.collective import on_root

LIGHT_SPEED = 299792.458
QUICK = ["--bias", 2, "--growth-rate", 0.7, "--method", "standard", "--nmesh", 12, "-q"]
ROWS = 400
RA, DEC, Z = sky_points(ROWS, 1, ra=(100, 160))
GALAXIES = {"RA": RA, "DEC": DEC, "Z": Z}
SKY = {"RA": RA, "DEC": DEC, "CZ": Z * LIGHT_SPEED}
SHIFTED = {name: values + 0.25 for name, values in SKY.items()}
EVERY_ROW = np.ones(ROWS, bool)
SOME_ROWS = np.arange(ROWS) % 3 > 0


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", lambda path, *_, **__: path.touch())


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr("mak_mpi.survey.job.run.reconstruct_survey", lambda *_, **__: pytest.fail("it began to solve"))


def survey(folder, comm, write, *options):
    def prepare():
        write(folder / "g")
        randoms = Table(sky_points(2500, 2, ra=(100, 160)), names=list(GALAXIES))
        randoms.write(folder / "r", format="fits", overwrite=True)

    on_root(comm, prepare)
    return call("survey", folder / "g", "--randoms", folder / "r", "-o", folder / "out", *QUICK, *options)


def check_shifted(folder, ra, dec, z, tolerance=1e-3):
    with h5py.File(folder / "out/displacements.h5") as file:
        shifts = file["galaxies/shift"][:]
        expected = file["galaxies/position"][:] - shifts
    assert np.abs(shifts).max() > 1
    np.testing.assert_allclose(
        positions_of(*(np.array(each, float) for each in (ra, dec, z))), expected, atol=tolerance
    )


def copy_of(folder, keep=EVERY_ROW, shifted=SHIFTED):
    rewrite(folder / "g", folder / "copy", keep, shifted, MPI.COMM_SELF)
    return folder / "copy"


def test_astropy_s_units_in_hdf5_are_read(comm, common_path, capsys):
    def write(path):
        table = Table({"RA": RA * units.deg, "DEC": DEC * units.deg, "DISTANCE": distance(Z) / 0.7 * units.Mpc})
        table.write(path, format="hdf5", path="all/cat", serialize_meta=True, overwrite=True)

    assert survey(common_path, comm, write) == 2
    assert comm.rank > 0 or "--hubble" in capsys.readouterr().err
    assert survey(common_path, comm, write, "--hubble", 0.7) == 0
    with h5py.File(common_path / "out/displacements.h5") as file:
        np.testing.assert_allclose(file["galaxies/position"][:], positions_of(RA, DEC, Z), atol=0.01)
    assert Table.read(common_path / "out/g", format="hdf5")["DISTANCE"].unit == units.Mpc


def test_a_box_reads_astropy_s_units_in_hdf5(tmp_path):
    positions = np.random.default_rng(0).uniform(0, 5e4, (ROWS, 3))
    table = Table(positions, names=list("xyz"), units=["kpc"] * 3)
    table.write(tmp_path / "box.h5", path="halos", serialize_meta=True)
    catalog = read_catalog(tmp_path / "box.h5", boxsize=35, hubble=0.7)
    np.testing.assert_allclose(catalog.positions, positions * 0.7e-3)


def test_ecsv_s_integer_velocities_are_rounded(comm, common_path):
    table = Table(SKY | {"CZ": np.rint(SKY["CZ"]).astype(int)})
    assert survey(common_path, comm, lambda path: table.write(path, format="ascii.ecsv")) == 0
    copy = Table.read(common_path / "out/g", format="ascii.ecsv")
    assert copy["CZ"].dtype == np.int64
    check_shifted(common_path, copy["RA"], copy["DEC"], copy["CZ"] / LIGHT_SPEED, tolerance=0.006)


def test_text_of_fixed_width_stays_aligned(comm, common_path):
    form = "ascii.fixed_width_two_line"
    table = Table({name: values.round(3) for name, values in GALAXIES.items()})
    assert survey(common_path, comm, lambda path: table.write(path, format=form)) == 0
    check_shifted(common_path, *Table.read(common_path / "out/g", format=form).columns.values())


def test_tabs_separate_names_that_have_blanks(comm, common_path):
    table = Table({"NAME": [f"NGC {row}" for row in range(ROWS)], **GALAXIES})
    assert survey(common_path, comm, lambda path: table.write(path, format="ascii.tab")) == 0
    copy = Table.read(common_path / "out/g", format="ascii.tab")
    assert copy["NAME"].tolist() == table["NAME"].tolist()
    check_shifted(common_path, copy["RA"], copy["DEC"], copy["Z"])


def test_parquet_s_string_views_are_copied(comm, common_path):
    names = pyarrow.array([f"a name of some length, {row}" for row in range(ROWS)], pyarrow.string_view())
    table = pyarrow.table(GALAXIES | {"NAME": names})
    assert survey(common_path, comm, lambda path: pyarrow.parquet.write_table(table, path), "--zrange", 0.06, 0.11) == 0
    copy = pyarrow.parquet.read_table(common_path / "out/g")
    assert copy.schema == table.schema
    assert copy["NAME"].to_pylist() == np.array(names.to_pylist())[(Z >= 0.06) & (Z <= 0.11)].tolist()
    check_shifted(common_path, copy["RA"], copy["DEC"], copy["Z"])


def test_a_catalogue_may_be_a_file_s_second_table(comm, common_path):
    about = fits.BinTableHDU(Table({"V": [1.0]}), name="META")
    file = fits.HDUList([fits.PrimaryHDU(), about, fits.BinTableHDU(Table(GALAXIES), name="GAL")])
    assert survey(common_path, comm, file.writeto) == 0
    assert Table.read(common_path / "out/g", hdu="META")["V"].tolist() == [1]
    check_shifted(common_path, *Table.read(common_path / "out/g", hdu="GAL").columns.values())


def test_dimension_scales_stay_attached_and_in_step(comm, common_path):
    def write(path):
        with h5py.File(path, "w") as file:
            file["row"] = np.arange(ROWS)
            file["row"].make_scale("row")
            file["band"] = [1.5, 2.5]
            file["band"].make_scale("band")
            for name, values in (GALAXIES | {"flux": np.ones((ROWS, 2))}).items():
                file[f"cat/{name}"] = values
                file[f"cat/{name}"].dims[0].attach_scale(file["row"])
            file["cat/flux"].dims[1].attach_scale(file["band"])
            file["cat/flux"].dims[1].label = "band"
            file["cat/velocity"] = np.ones((3, 1)) * np.arange(ROWS)
            file["spectra"] = np.ones((2, 2, 1)) * np.arange(ROWS)
            file["spectra"].dims[2].attach_scale(file["row"])

    assert survey(common_path, comm, write, "--zrange", 0.06, 0.11) == 0
    with h5py.File(common_path / "out/g") as file:
        assert [axis[0].name for axis in file["cat/flux"].dims] == ["/row", "/band"]
        assert file["cat/flux"].dims[1].label == "band"
        for numbers in (file["cat/RA"].dims[0]["row"][:], file["cat/velocity"][2], file["spectra"][1, 1]):
            assert numbers.tolist() == np.flatnonzero((Z >= 0.06) & (Z <= 0.11)).tolist()
        check_shifted(common_path, file["cat/RA"], file["cat/DEC"], file["cat/Z"])


def write_scaled_fits(path):
    """Each coordinate fills the range of its integers. Arrays of varying length follow the rows."""
    columns = [fits.Column("LIST", "PJ()", array=np.array([np.arange(row % 3) for row in range(ROWS)], object))]
    cards = {"TDMIN1": 0, "TLMAX1": 9}
    for number, (name, values) in enumerate(GALAXIES.items(), start=2):
        zero = (values.min() + values.max()) / 2
        scale = np.ptp(values) / 65534
        columns.append(fits.Column(name, "I", array=np.rint((values - zero) / scale)))
        cards |= {f"TSCAL{number}": scale, f"TZERO{number}": zero, f"TNULL{number}": -32768}
        cards |= {f"TDMIN{number}": values.min(), f"TDMAX{number}": values.max(), f"TLMAX{number}": values.max()}
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(cards)
    table.writeto(path)


def test_scaled_integers_are_not_clipped_and_state_no_stale_range(comm, common_path):
    assert survey(common_path, comm, write_scaled_fits) == 0
    with fits.open(common_path / "out/g") as file:
        file.verify("exception")
        copy = file[1].data
        assert [key for key in file[1].header if key.startswith(("TDM", "TLM"))] == ["TDMIN1", "TLMAX1"]
        assert [len(each) for each in copy["LIST"]] == [row % 3 for row in range(ROWS)]
        assert any(copy[name].min() < old.min() or copy[name].max() > old.max() for name, old in GALAXIES.items())
        check_shifted(common_path, copy["RA"], copy["DEC"], copy["Z"])


def test_no_column_s_actual_range_outlives_a_cut(tmp_path):
    write_scaled_fits(tmp_path / "g")
    header = fits.getheader(copy_of(tmp_path, SOME_ROWS, GALAXIES), 1)
    assert "TDMIN1" not in header and header["TLMAX1"] == 9


def write_hdf5(path, columns):
    with h5py.File(path, "w") as file:
        file.update(columns)


def write_npy(path, columns):
    with open(path, "wb") as file:
        np.save(file, records_of(columns))


WRITERS = {
    "FITS": lambda path, columns: Table(columns).write(path, format="fits"),
    "ECSV": lambda path, columns: Table(columns).write(path, format="ascii.ecsv"),
    "Parquet": lambda path, columns: pyarrow.parquet.write_table(pyarrow.table(columns), path),
    "HDF5": write_hdf5,
    "npy": write_npy,
}


@pytest.mark.parametrize("name", WRITERS)
def test_integers_that_fill_their_range_are_refused_before_the_solve(name, tmp_path, capsys, no_solve):
    columns = SKY | {"CZ": np.minimum(SKY["CZ"], 32767).astype(np.int16)}
    assert survey(tmp_path, MPI.COMM_SELF, lambda path: WRITERS[name](path, columns)) == 2
    assert "would not fit its type, int16" in capsys.readouterr().err


def test_with_a_range_of_redshift_the_kept_rows_decide_whether_integers_fit(tmp_path, capsys, request):
    def write(path):
        WRITERS["npy"](path, SKY | {"CZ": np.minimum(SKY["CZ"], 32767).astype(np.int16)})

    assert survey(tmp_path, MPI.COMM_SELF, write, "--zrange", 0.05, 0.1) == 0
    request.getfixturevalue("no_solve")
    assert survey(tmp_path, MPI.COMM_SELF, write, "--zrange", 0.06, 0.11, "--overwrite") == 2
    assert "would not fit its type, int16" in capsys.readouterr().err


@pytest.mark.parametrize("name", WRITERS)
def test_a_value_that_passes_its_type_s_range_is_never_clipped(name, tmp_path):
    WRITERS[name](tmp_path / "g", SKY | {"CZ": SKY["CZ"].astype(np.uint16)})
    with pytest.raises(InputError, match="-3, does not fit its column of uint16"):
        copy_of(tmp_path, shifted=SHIFTED | {"CZ": np.append(SKY["CZ"][1:], -3)})


@pytest.mark.parametrize(("name", "dtype"), [*((name, "int32") for name in WRITERS), ("HDF5", "float16")])
def test_a_type_that_would_lose_the_shifts_is_warned_of(name, dtype, tmp_path):
    WRITERS[name](tmp_path / "g", SKY | {"RA": RA.astype(dtype)})
    with pytest.warns(InputWarning, match=f"must round RA to {dtype}, which loses"):
        copy_of(tmp_path)


def test_a_library_s_failure_to_write_is_found_before_the_solve(tmp_path, capsys, monkeypatch, no_solve):
    def unable(*_):
        raise pyarrow.ArrowNotImplementedError("no such type")

    WRITERS["Parquet"](tmp_path / "g", GALAXIES)
    monkeypatch.setattr(pyarrow.parquet.ParquetWriter, "write_table", unable)
    assert survey(tmp_path, MPI.COMM_SELF, lambda path: None) == 2
    message = capsys.readouterr().err
    assert "no shifted copy of it can be written (no such type)" in message and "damaged" not in message


@pytest.mark.parametrize("keep", [EVERY_ROW, SOME_ROWS])
def test_an_hdf5_file_keeps_its_links_references_and_attributes(keep, tmp_path):
    write_hdf5(tmp_path / "other", {"far": np.arange(3), "weight": np.arange(ROWS)})
    with h5py.File(tmp_path / "g", "w", userblock_size=512, track_order=True) as file:
        table = file.create_group("cat", track_order=True)
        table.update(SKY)
        table["velocity"] = table["CZ"]
        table["loop"] = table
        table["weight"] = h5py.ExternalLink("other", "weight")
        table.create_dataset("unset", (ROWS,), "i2", fillvalue=-1)
        table.create_dataset("growing", data=np.arange(ROWS), maxshape=(None,))
        table["CZ"].attrs.update(units="km/s", actual_range=[1, 2], valid_max=2)
        file["soft"] = h5py.SoftLink("/cat/RA")
        file["broken"] = h5py.SoftLink("/nowhere")
        file["type"] = np.dtype("i2")
        file["nothing"] = h5py.Empty("f4")
        file["index"] = np.array([table["RA"].ref, h5py.Reference()], h5py.ref_dtype)
        layout = h5py.VirtualLayout((3,), int)
        layout[:] = h5py.VirtualSource("other", "far", (3,))
        file.create_virtual_dataset("virtual", layout)
        file["virtual"].attrs["main"] = table.ref
        file.attrs.update(empty=h5py.Empty("f8"), words=["é", "b"], long=np.arange(20000), fixed=np.bytes_("abc"))
    with open(tmp_path / "g", "r+b") as stream:
        stream.write(b"MATLAB")

    copy = copy_of(tmp_path, keep)
    os.remove(tmp_path / "other")
    assert copy.read_bytes().startswith(b"MATLAB")
    with h5py.File(copy) as file:
        table = file["cat"]
        assert list(table) == ["RA", "DEC", "CZ", "velocity", "loop", "weight", "unset", "growing"]
        assert table["velocity"] == table["CZ"] and table["loop"] == table
        assert np.array_equal(table["CZ"], SHIFTED["CZ"][keep]) and np.array_equal(file["soft"], SHIFTED["RA"][keep])
        assert table["weight"][:].tolist() == np.flatnonzero(keep).tolist()
        assert table["unset"].fillvalue == -1 and set(table["unset"]) == {-1} and table["growing"].maxshape == (None,)
        assert dict(table["CZ"].attrs) == {"units": "km/s"}
        assert file.get("broken", getlink=True).path == "/nowhere"
        assert file["type"].dtype == "i2" and file["nothing"].shape is None
        assert file[file["index"][0]] == table["RA"] and not file["index"][1]
        assert file["virtual"][:].tolist() == [0, 1, 2] and file[file["virtual"].attrs["main"]] == table
        assert file.attrs["empty"] == h5py.Empty("f8") and file.attrs["words"].tolist() == ["é", "b"]
        assert file.attrs["long"][-1] == 19999 and file.attrs["fixed"] == b"abc"


def test_a_region_of_rows_that_are_cut_is_refused_before_the_solve(tmp_path, capsys, no_solve):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(GALAXIES)
            file.attrs["north"] = file["RA"].regionref[:100]

    assert survey(tmp_path, MPI.COMM_SELF, write, "--zrange", 0.06, 0.11) == 2
    assert "a reference to a region of /RA" in capsys.readouterr().err
    with h5py.File(copy_of(tmp_path, shifted=GALAXIES)) as file:
        assert np.array_equal(file["RA"][file.attrs["north"]], RA[:100])


def test_a_matrix_of_pairs_of_rows_cannot_be_cut(tmp_path):
    with h5py.File(tmp_path / "g", "w") as file:
        file.update(SKY, row=np.arange(ROWS), covariance=np.eye(ROWS))
        for axis in (*file["RA"].dims, *file["covariance"].dims):
            axis.attach_scale(file["row"])
    with pytest.raises(InputError, match=r"/covariance of .* along several axes"):
        copy_of(tmp_path, SOME_ROWS)
    with h5py.File(copy_of(tmp_path)) as file:
        assert np.array_equal(file["covariance"], np.eye(ROWS))


def test_a_coordinate_that_was_never_written_is_still_refused(tmp_path, capsys, no_solve):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(RA=RA, Z=Z)
            file.create_dataset("DEC", (ROWS,), "f8", chunks=(50,))[:100] = DEC[:100]

    assert survey(tmp_path, MPI.COMM_SELF, write) == 2 and "not all of it was written" in capsys.readouterr().err


def test_a_frame_s_range_of_labels_survives_a_cut(tmp_path):
    index = {"kind": "range", "name": "id", "start": 7, "stop": 7 + ROWS, "step": 1}
    metadata = {"pandas": json.dumps({"index_columns": [index], "columns": []})}
    pyarrow.parquet.write_table(pyarrow.table(SKY, metadata=metadata), tmp_path / "g")
    assert pyarrow.parquet.read_schema(copy_of(tmp_path)).pandas_metadata["index_columns"] == [index]
    copy = pyarrow.parquet.read_table(copy_of(tmp_path, SOME_ROWS))
    assert copy.schema.pandas_metadata["index_columns"] == ["id"]
    assert copy["id"].to_pylist() == (7 + np.flatnonzero(SOME_ROWS)).tolist()


BOX = {name: np.random.default_rng(seed).uniform(1, 49, ROWS) for seed, name in enumerate("xyz")}


def write_ascii_box(path, fifth_x):
    fits.TableHDU.from_columns([fits.Column(name, "F9.5", array=each) for name, each in BOX.items()]).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"%9.5f" % BOX["x"][5], fifth_x.rjust(9)))


@pytest.mark.parametrize("field", [b"", b"*********", b"n/a"])
def test_a_box_names_an_ascii_field_that_is_no_number(field, tmp_path):
    write_ascii_box(tmp_path / "box", field)
    with pytest.raises(InputError, match="row 5 ") as refusal:
        read_catalog(tmp_path / "box", boxsize=50)
    assert "damaged" not in str(refusal.value)


def test_a_box_takes_no_null_for_a_mass_but_keeps_it_as_an_id(tmp_path):
    numbers = np.ma.masked_equal(np.arange(1, ROWS + 1), 6)
    Table(BOX | {"mass": numbers}).write(tmp_path / "mass.fits")
    Table(BOX | {"id": numbers}).write(tmp_path / "id.fits")
    with pytest.raises(InputError, match="row 5 "):
        read_catalog(tmp_path / "mass.fits", boxsize=50)
    assert read_catalog(tmp_path / "id.fits", boxsize=50).ids.dtype.kind == "i"


def test_a_box_is_told_of_parquet_files_in_subfolders(tmp_path):
    (tmp_path / "slab=1").mkdir()
    for name in ("part.parquet", "slab=1/part.parquet"):
        pyarrow.parquet.write_table(pyarrow.table(BOX), tmp_path / name)
    with pytest.warns(InputWarning, match="also holds slab=1/part.parquet"):
        assert len(read_catalog(tmp_path, boxsize=50).ids) == ROWS


@pytest.mark.parametrize("share", [0.03, 0.5, 0.99])
def test_a_gzipped_fits_file_that_is_cut_short_is_called_so(share, tmp_path):
    Table(SKY).write(tmp_path / "whole.fits")
    packed = gzip.compress((tmp_path / "whole.fits").read_bytes())
    (tmp_path / "g").write_bytes(packed[: int(share * len(packed))])
    with pytest.raises(InputError, match="truncated"):
        open_survey(tmp_path / "g")


def test_a_wrong_gzip_checksum_is_found_before_the_solve(tmp_path, capsys, no_solve):
    file = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table(GALAXIES)), fits.ImageHDU(np.eye(200))])
    file.writeto(tmp_path / "whole.fits")
    packed = gzip.compress((tmp_path / "whole.fits").read_bytes())
    assert survey(tmp_path, MPI.COMM_SELF, lambda path: path.write_bytes(packed[:-8] + bytes(4) + packed[-4:])) == 2
    assert "damaged" in capsys.readouterr().err


def test_a_fits_file_without_a_table_is_not_called_damaged(tmp_path):
    fits.PrimaryHDU(np.eye(3)).writeto(tmp_path / "image.fits.gz")
    with pytest.raises(InputError, match="has no table"):
        open_survey(tmp_path / "image.fits.gz")

"""The one table layer: a new format, rewriting in each format, folders, and the choice among several tables."""

import gzip
import json
import os
import shutil
import warnings

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.io import fits
from astropy.table import Table
from support import ROOT, call, gather_rows
from surveys import positions_of, sky_points
from writers import BOX, IDS, POSITIONS

from mak_mpi import InputError, InputWarning, read_catalog
from mak_mpi.io.tables import registry
from mak_mpi.io.tables import table as table_layer
from mak_mpi.parallel.collective import on_root

QUICK = ["--bias", 2, "--growth-rate", 0.7, "--method", "standard", "--nmesh", 12, "-q"]
ZRANGE = (0.06, 0.11)
SKY = ("ra", "dec", "z")
PICKLE = np.frombuffer(b"what pandas would pickle", np.uint8)


@pytest.fixture(autouse=True)
def small_batches_and_no_picture(monkeypatch):
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 170)
    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", lambda path, *_: path.touch())


def columns_of(count, seed):
    ra, dec, z = sky_points(count, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, count)
    return {"id": 2**60 + np.arange(count), "ra": ra, "dec": dec, "z": z, "weight": weights}


GALAXIES = columns_of(600, 1)
RANDOMS = columns_of(3000, 2)


def records_of(columns, order="="):
    dtype = [(name, values.dtype.newbyteorder(order)) for name, values in columns.items()]
    return np.rec.fromarrays(list(columns.values()), dtype).view(np.ndarray)


def fields_of(records):
    return {name: np.array(records[name]) for name in records.dtype.names}


def save(path, array=None, saver=np.savez, **arrays):
    with open(path, "wb") as file:
        if arrays:
            saver(file, **arrays)
        else:
            np.save(file, array)


def matrix_of(columns):
    return np.column_stack([columns[name] for name in (*SKY, "weight")])


def from_matrix(matrix):
    return dict(zip((*SKY, "weight"), matrix.T, strict=True))


def read_fortran(path):
    assert np.isfortran(np.load(path))
    return from_matrix(np.load(path))


def read_big_endian(path):
    assert np.load(path).dtype["ra"] == ">f8"
    return fields_of(np.load(path))


def write_npz(path, columns):
    cubes = np.asfortranarray(columns["id"][:, None, None] + np.arange(6).reshape(2, 3))
    save(path, saver=np.savez_compressed, area=7.5, edges=np.arange(9), cubes=cubes, **columns)


def read_npz(path):
    with np.load(path) as file:
        assert file["area"] == 7.5 and file["edges"].tolist() == list(range(9))
        assert np.array_equal(file["cubes"], file["id"][:, None, None] + np.arange(6).reshape(2, 3))
        assert file.zip.getinfo("ra.npy").compress_type == 8
        return {name: file[name] for name in GALAXIES}


def write_parquet_folder(path, columns):
    """In order of redshift, so that the first and the last part keep no rows."""
    path.mkdir()
    (path / "_SUCCESS").touch()
    table = pyarrow.table(columns | {"name": columns["id"].astype(str)}, metadata={"survey": "ours"})
    parts = np.digitize(columns["z"], [0.055, 0.08, 0.08, 0.1, 0.115])
    for number in range(6):
        pyarrow.parquet.write_table(
            table.filter(parts == number), path / f"part.{number}.parquet", 100, compression="zstd"
        )


def read_parquet_folder(path):
    assert sorted(os.listdir(path)) == ["_SUCCESS", *(f"part.{number}.parquet" for number in range(6))]
    assert pyarrow.parquet.read_metadata(path / "part.1.parquet").row_group(0).column(0).compression == "ZSTD"
    table = pyarrow.parquet.read_table(path)
    assert table.schema.metadata[b"survey"] == b"ours"
    assert table["name"].to_pylist() == [str(each) for each in table["id"].to_pylist()]
    return {name: table[name].to_numpy() for name in GALAXIES}


def write_ascii_fits(path, columns):
    """The coordinates' fields are too coarse for the shifts, and they touch their neighbours."""
    forms = {"id": "I19", "ra": "F7.3", "dec": "F7.3", "z": "E10.4", "weight": "D25.17"}
    fields = [fits.Column(name, form, array=columns[name]) for name, form in forms.items()]
    fields.insert(2, fits.Column("name", "A19", array=columns["id"].astype(str)))
    table = fits.TableHDU.from_columns(fields, fits.Header({"SURVEY": "ours"}))
    fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(np.eye(3), name="EXTRA")]).writeto(path)


def read_ascii_fits(path):
    with fits.open(path) as file:
        file.verify("exception")
        assert isinstance(file[1], fits.TableHDU) and file[1].header["SURVEY"] == "ours"
        assert np.array_equal(file["EXTRA"].data, np.eye(3))
        assert file[1].data["name"].tolist() == file[1].data["id"].astype(str).tolist()
        return {name: np.array(file[1].data[name]) for name in GALAXIES}


def write_sideways_hdf5(path, columns):
    with h5py.File(path, "w") as file:
        file["sky"] = matrix_of(columns).T


def read_sideways_hdf5(path):
    with h5py.File(path) as file:
        return from_matrix(file["sky"][:].T)


def write_toy(path, columns):
    path.write_bytes(f"TOY {' '.join(columns)}\n".encode() + np.column_stack(list(columns.values())).tobytes())


def read_toy(path):
    header, rows = path.read_bytes().split(b"\n", 1)
    names = header.decode().split()[1:]
    return dict(zip(names, np.frombuffer(rows).reshape(-1, len(names)).T, strict=True))


NUMBERED = ["--columns", 0, 1, 2, "--weights", 3]
# name: how to write it, how its own library reads it, and the options that it needs
FORMATS = {
    "npy": (lambda path, each: save(path, matrix_of(each)), lambda path: from_matrix(np.load(path)), NUMBERED),
    "npy Fortran": (lambda path, each: save(path, np.asfortranarray(matrix_of(each))), read_fortran, NUMBERED),
    "npy (4, N)": (
        lambda path, each: save(path, matrix_of(each).T.copy()),
        lambda path: from_matrix(np.load(path).T),
        NUMBERED,
    ),
    "npy records": (lambda path, each: save(path, records_of(each, ">")), read_big_endian, []),
    "npz": (write_npz, read_npz, []),
    "npz records": (
        lambda path, each: save(path, table=records_of(each), area=7.5),
        lambda path: fields_of(np.load(path)["table"]),
        [],
    ),
    "Parquet folder": (write_parquet_folder, read_parquet_folder, []),
    "FITS ASCII": (write_ascii_fits, read_ascii_fits, []),
    "HDF5 (4, N)": (write_sideways_hdf5, read_sideways_hdf5, NUMBERED),
}


def survey(folder, *options, galaxies="g", randoms="r"):
    return call("survey", folder / galaxies, "--randoms", folder / randoms, "-o", folder / "out", *QUICK, *options)


def shifted_positions(output):
    with h5py.File(output / "displacements.h5") as file:
        return file["galaxies/position"][:] - file["galaxies/shift"][:]


def check_survey_in(write, read, options, folder, comm):
    """The copies, as `read` gives them, against those of the same numbers in plain FITS files."""

    def prepare():
        for name, columns in (("g", GALAXIES), ("r", RANDOMS)):
            write(folder / name, columns)
            Table(read(folder / name)).write(folder / "fits" / name, format="fits")

    on_root(comm, (folder / "fits").mkdir)
    on_root(comm, prepare)
    assert survey(folder, "--zrange", *ZRANGE, *options) == 0
    assert survey(folder / "fits", "--zrange", *ZRANGE) == 0
    for name in "gr":
        before = read(folder / name)
        after = read(folder / "out" / name)
        expected = Table.read(folder / "fits/out" / name, format="fits")
        is_kept = (ZRANGE[0] <= before["z"]) & (before["z"] <= ZRANGE[1])
        assert list(after) == list(before) and 0 < is_kept.sum() < len(is_kept)
        for column in before:
            if column in SKY:
                np.testing.assert_allclose(
                    after[column], expected[column], rtol=0, atol=1e-4 if comm.size > 1 else 1e-6
                )
                assert np.abs(after[column] - before[column][is_kept]).max() > 1e-4
            else:
                assert np.array_equal(after[column], before[column][is_kept])
    galaxies = read(folder / "out/g")
    found = positions_of(*(galaxies[name] for name in SKY))
    np.testing.assert_allclose(found, shifted_positions(folder / "out"), atol=1e-3)


@pytest.mark.parametrize("name", FORMATS)
def test_a_copy_reads_back_with_only_its_coordinates_changed(name, comm, common_path):
    check_survey_in(*FORMATS[name], common_path, comm)


def test_one_module_and_one_line_serve_boxes_and_surveys(comm, common_path, monkeypatch):
    box = common_path / "box"
    on_root(comm, lambda: write_toy(box, dict(zip("xyz", POSITIONS.T, strict=True))))
    with pytest.raises(InputError):
        read_catalog(box, boxsize=BOX, mpicomm=comm)

    monkeypatch.setattr(registry, "FORMATS", ("toy_format", *registry.FORMATS))
    catalog = read_catalog(box, boxsize=BOX, mpicomm=comm)
    assert catalog.description["format"] == "toy" and len(catalog.ids) <= len(POSITIONS) // comm.size + 1
    assert np.array_equal(gather_rows(catalog.positions, comm), POSITIONS)
    check_survey_in(write_toy, read_toy, [], common_path, comm)
    assert json.loads((common_path / "out/survey.json").read_text())["galaxies"][0]["format"] == "toy"


def test_a_blank_field_of_an_ascii_table_is_no_zero_to_a_survey(tmp_path, capsys):
    write_ascii_fits(tmp_path / "g", GALAXIES)
    write_ascii_fits(tmp_path / "r", RANDOMS)
    field = b"%7.3f" % GALAXIES["ra"][5] + str(GALAXIES["id"][5]).encode()
    (tmp_path / "g").write_bytes((tmp_path / "g").read_bytes().replace(field, b" " * 7 + field[7:]))
    assert survey(tmp_path) == 2 and "row 5 " in capsys.readouterr().err


def test_an_ascii_field_that_shares_its_bytes_is_not_replaced(tmp_path, capsys):
    write_ascii_fits(tmp_path / "g", GALAXIES)
    write_ascii_fits(tmp_path / "r", RANDOMS)
    (tmp_path / "g").write_bytes((tmp_path / "g").read_bytes().replace(b"'A19     '", b"'A20     '"))
    assert survey(tmp_path) == 2 and "overlaps another" in capsys.readouterr().err


def test_a_box_reads_gzipped_fits_with_unsigned_and_scaled_columns(comm, common_path):
    def write():
        ids = fits.Column("ID", "K", bzero=2**63, array=IDS.astype(np.uint64) + np.uint64(2**63))
        stored = np.rint((POSITIONS - 25) * 1e4).astype(np.int32)
        table = fits.BinTableHDU.from_columns([ids, fits.Column("POS", "3J", array=stored)])
        table.header.update(TSCAL2=1e-4, TZERO2=25.0, BOXSIZE=BOX)
        table.writeto(common_path / "plain")
        (common_path / "packed").write_bytes(gzip.compress((common_path / "plain").read_bytes()))

    on_root(comm, write)
    catalog = read_catalog(common_path / "packed", mpicomm=comm)
    assert catalog.description["format"] == "FITS, gzipped"
    np.testing.assert_allclose(gather_rows(catalog.positions, comm), POSITIONS, atol=1e-9)
    assert gather_rows(catalog.ids, comm).tolist() == [2**63 + each for each in IDS.tolist()]


def frame_survey(layout, folder):
    """pandas' own files of points in a cube, with the observer at one corner."""
    shutil.copy(ROOT / f"tests/data/pandas/{layout}.h5", folder / "g")
    save(folder / "r", pos=np.random.default_rng(0).random((3000, 3)) * BOX, area=1)


def stored_rows(file):
    """The datasets of a frame that have something for each row, by their paths."""
    found = {}
    file.visititems(lambda name, node: found.update({name: node}) if isinstance(node, h5py.Dataset) else None)
    return {name: node for name, node in found.items() if len(node) > 10}


@pytest.mark.parametrize("layout", ["fixed", "table", "columns"])
def test_a_frame_of_pandas_is_rewritten_in_its_own_layout(layout, comm, common_path):
    on_root(comm, lambda: frame_survey(layout, common_path))
    assert survey(common_path, "--zrange", 0, 0.02, "--force") == 0
    with h5py.File(common_path / "out/displacements.h5") as file:
        kept = file["galaxies/row"][:]
    catalog = read_catalog(common_path / "out/g", check_box=False, mpicomm=comm)
    assert catalog.description["format"].startswith("pandas") and 100 < len(kept) < len(IDS)
    np.testing.assert_allclose(gather_rows(catalog.positions, comm), shifted_positions(common_path / "out"), atol=1e-9)
    assert np.array_equal(gather_rows(catalog.ids, comm), IDS[kept])
    with h5py.File(common_path / "g") as before, h5py.File(common_path / "out/g") as after:
        for name, old in stored_rows(before).items():
            new = after[name]
            assert new.id.get_type() == old.id.get_type() and set(new.attrs) == set(old.attrs)
            assert len(new) == len(kept) == new.attrs.get("NROWS", len(kept))
            for field in old.dtype.names or ():
                assert old.dtype[field].base.kind == "f" or np.array_equal(new[field], old[field][kept])


def test_what_a_frame_cannot_give_is_refused_before_the_solve(tmp_path, capsys, monkeypatch):
    frame_survey("fixed", tmp_path)
    with h5py.File(tmp_path / "g", "a") as file:
        file["halos"].create_dataset("block3_values", (1,), h5py.vlen_dtype(np.uint8))[0] = PICKLE
        file["halos"].attrs["nblocks"] = 4
    assert survey(tmp_path, "--force") == 0
    with h5py.File(tmp_path / "out/g") as file:
        assert np.array_equal(file["halos/block3_values"][0], PICKLE)

    monkeypatch.setattr("mak_mpi.survey.job.run.reconstruct_survey", lambda *_: pytest.fail("it began to solve"))
    assert survey(tmp_path, "--force", "--overwrite", "--zrange", 0, 0.02) == 2
    assert "format='table'" in capsys.readouterr().err
    by_number = ["--columns", 0, "y", "z", "--coordinates", "cartesian", "--randoms-columns", "pos"]
    assert survey(tmp_path, "--force", "--overwrite", *by_number) == 2
    assert "its frame's index" in capsys.readouterr().err


@pytest.fixture
def folders(tmp_path):
    write_parquet_folder(tmp_path / "g", GALAXIES)
    write_parquet_folder(tmp_path / "r", RANDOMS)
    return tmp_path


def test_a_folder_s_copy_is_resumed_and_replaced_whole(folders, capsys, monkeypatch):
    monkeypatch.chdir(folders / "g")
    job = ["survey", ".", "--randoms", "../r/", "-o", "../out", *QUICK[:-1]]
    assert call(*job) == 0 and len(read_parquet_folder(folders / "out/g")["id"]) == len(GALAXIES["id"])
    assert call(*job) == 2 and "--overwrite" in capsys.readouterr().err
    (folders / "g/job.log").touch()
    assert call(*job, "--resume") == 0 and "already" in capsys.readouterr().out

    (folders / "r/part.5.parquet").rename(folders / "r/part.7.parquet")
    assert call(*job, "--resume") == 2
    (folders / "out/.r.0123456789abcdef.partial/part").mkdir(parents=True)
    assert call(*job, "--overwrite") == 2 and "holds part.5.parquet" in capsys.readouterr().err
    (folders / "out/r/part.5.parquet").unlink()
    assert call(*job, "--overwrite") == 0
    assert sorted(os.listdir(folders / "out")) == ["displacements.h5", "g", "r", "survey.json", "survey.png"]
    assert sorted(os.listdir(folders / "out/r")) == sorted(os.listdir(folders / "r"))


def test_no_folder_is_lost_or_left_half_written(folders, capsys, monkeypatch):
    def refused(message, *options):
        return survey(folders, "--overwrite", *options) == 2 and message in capsys.readouterr().err

    assert refused("also an input", "-o", folders) and refused("also an input", "-o", folders / "g")
    (folders / "out/g").mkdir(parents=True)
    (folders / "out/g/notes.txt").touch()
    assert refused("notes.txt") and os.listdir(folders / "out/g") == ["notes.txt"]
    shutil.rmtree(folders / "out/g")

    def full_disk(*_):
        raise InputError("the disk is full")

    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", full_disk)
    assert refused("the disk is full") and not os.listdir(folders / "out")
    pyarrow.parquet.write_table(pyarrow.table({"ra": [1.0]}), folders / "r/part.6.parquet")
    assert refused("part.6.parquet lacks the column dec")


@pytest.mark.parametrize("name", ["cap=S/part.0.parquet", "part.6.parq"])
def test_no_part_of_a_survey_s_folder_is_left_out_in_silence(name, folders, capsys):
    (folders / "g" / name).parent.mkdir(exist_ok=True)
    shutil.copy(folders / "g/part.1.parquet", folders / "g" / name)
    assert survey(folders) == 2 and f"also holds {name}" in capsys.readouterr().err


def test_a_column_that_the_first_part_lacks_is_not_lost_in_silence(folders, capsys):
    first = folders / "g/part.0.parquet"
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(first).drop(["weight"]), first)
    assert survey(folders) == 2 and "has the column weight" in capsys.readouterr().err


def test_a_folder_has_the_rows_that_pyarrow_finds_in_it(folders):
    shutil.copy(folders / "g/part.1.parquet", folders / "g/_old.parquet")
    (folders / "g/._part.1.parquet").write_text("what macOS leaves")
    assert survey(folders) == 0
    assert len(read_parquet_folder(folders / "out/g")["id"]) == len(pyarrow.parquet.read_table(folders / "g"))


def test_no_output_spoils_an_input_folder(folders, capsys):
    assert survey(folders, "-o", folders / "g/out") == 2 and "lies within" in capsys.readouterr().err
    assert not (folders / "g/out").exists()
    for command in ("reconstruct", "standard"):
        assert call(command, folders / "g", "--box", 100, "-o", folders / "g/part.1.parquet", "--overwrite") == 2
        assert "also an input" in capsys.readouterr().err


def test_info_and_multipoles_take_a_folder(folders, capsys):
    assert call("info", folders / "g") == 0 and "Parquet: a survey" in capsys.readouterr().out
    job = ["multipoles", folders / "g", "--randoms", folders / "r", "--nmesh", 12, "-o"]
    assert call(*job, folders / "g/part.1.parquet", "--overwrite") == 2
    assert call(*job, folders / "power.txt") == 0


def test_an_archive_s_arrays_of_another_length_are_named_and_not_read(tmp_path, capsys):
    """They outnumber the galaxies' own, and one of them is a weight that has lost a row."""
    randoms = {f"random_{name}": values for name, values in RANDOMS.items()}
    np.savez(tmp_path / "g.npz", **GALAXIES | {"weight": GALAXIES["weight"][1:]}, **randoms)
    np.savez(tmp_path / "r.npz", **{name: values for name, values in RANDOMS.items() if name != "weight"})
    assert survey(tmp_path, galaxies="g.npz", randoms="r.npz") == 0
    assert "reading those of 600 rows, and not weight, random_id" in capsys.readouterr().err
    with np.load(tmp_path / "out/g.npz") as shifted:
        assert 0 < np.abs(shifted["z"] - GALAXIES["z"]).max() < 0.02
        np.testing.assert_array_equal(shifted["random_z"], RANDOMS["z"])


def several_in_fits(path, tables):
    extensions = [fits.BinTableHDU(records, name=name) for name, records in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(path)


def several_in_hdf5(path, tables):
    with h5py.File(path, "w") as file:
        file.update(tables)


def several_in_npz(path, tables):
    save(path, **dict(reversed(tables.items())))


SEVERAL = {"FITS": several_in_fits, "HDF5": several_in_hdf5, "npz": several_in_npz}
OTHER = records_of({name: np.arange(5.0) for name in ("k", "p0", "p2")})


@pytest.mark.parametrize("name", SEVERAL)
def test_a_box_is_told_which_of_several_tables_is_read(name, comm, common_path):
    records = records_of(dict(zip("xyz", POSITIONS.T, strict=True)))
    tables = {"ABOUT": OTHER, "FIRST": records, "SECOND": records[:200]}
    on_root(comm, lambda: SEVERAL[name](common_path / "a", tables))
    on_root(comm, lambda: SEVERAL[name](common_path / "b", {"ABOUT": OTHER, "FIRST": records}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        for file, dataset, rows in (("a", None, "300"), ("a", "SECOND", "200"), ("b", None, "300")):
            catalog = read_catalog(common_path / file, boxsize=BOX, dataset=dataset, mpicomm=comm)
            assert catalog.description["rows"] == rows
    assert len(caught) == (1 if comm.rank == 0 else 0)
    for warning in caught:
        message = str(warning.message).replace("/", "")
        assert "reading FIRST, and not SECOND. Choose with --dataset" in message and warning.filename == __file__


@pytest.mark.parametrize("name", SEVERAL)
def test_a_survey_is_told_too_and_the_other_tables_stay(name, tmp_path, capsys):
    records = records_of(GALAXIES)
    SEVERAL[name](tmp_path / "g", {"ABOUT": OTHER, "FIRST": records, "SECOND": records[::-1].copy()})
    save(tmp_path / "r", records_of(RANDOMS))
    assert survey(tmp_path, "--zrange", *ZRANGE) == 0
    assert capsys.readouterr().err.replace("/", "").count("reading FIRST, and not SECOND") == 1
    assert call("info", tmp_path / "g") == 0 and capsys.readouterr().err.count("--dataset") == 1

    kept = np.count_nonzero((ZRANGE[0] <= records["z"]) & (records["z"] <= ZRANGE[1]))
    for dataset, rows in (("FIRST", kept), ("SECOND", len(records))):
        assert call("info", tmp_path / "out/g", "--dataset", dataset) == 0
        printed = capsys.readouterr()
        assert f" {rows}\n" in printed.out and not printed.err


def test_tables_without_the_coordinates_are_not_guessed_among(tmp_path):
    several_in_hdf5(tmp_path / "a", {"accelerations": POSITIONS, "places": POSITIONS})
    with pytest.raises(InputError, match="it could be /accelerations, /places"):
        read_catalog(tmp_path / "a", boxsize=BOX)

"""A whole file that cannot be read is refused with its true cause. Only a damaged one is called damaged."""

import gzip
import json
import os
import shutil
import struct
from pathlib import Path

import code_writers
import h5py
import numpy as np
import pytest
import writers
from writers import BOX, COUNT, POSITIONS

from mak_mpi import InputError, MakError, read_catalog, read_field, read_linear_spectrum, read_power_spectrum
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.containers.fortran import records_of
from mak_mpi.parallel.collective import on_root


def gadget_records(path, change, marker="<I"):
    data = writers.gadget_binary(path).read_bytes()
    records = change([data[offset : offset + length] for offset, length in records_of(path, "<")])
    markers = [struct.pack(marker, len(record)) for record in records]
    path.write_bytes(b"".join(mark + record + mark for mark, record in zip(markers, records, strict=True)))


def edited_hdf5(path, edit):
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update({"NumPart_ThisFile": [0, COUNT], "UnitLength_in_cm": 3.085678e24})
        file["PartType1/Coordinates"] = POSITIONS
        edit(file)


def with_header(**attributes):
    return lambda path: edited_hdf5(path, lambda file: file["Header"].attrs.update(attributes))


def with_unwritten_masses(path):
    edited_hdf5(path, lambda file: file.create_dataset("PartType1/Masses", (COUNT,), "f8", fillvalue=1))


def with_lost_raw_file(path):
    raw = path.with_name("raw")
    with h5py.File(path, "w") as file:
        file.create_dataset("position", data=POSITIONS, external=[(str(raw), 0, POSITIONS.nbytes)])
    raw.unlink()


def pointing_to_another_dataset(path):
    writers.hdf5(path.with_name("source"), {"position": POSITIONS})
    layout = h5py.VirtualLayout(POSITIONS.shape, POSITIONS.dtype)
    layout[:] = h5py.VirtualSource("source", "other", POSITIONS.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("position", layout)


def left_open(path):
    with h5py.File(path.with_name("open"), "w", libver="latest") as file:
        file["position"] = POSITIONS
        file.flush()
        shutil.copy(file.filename, path)


def archive_with(place, value):
    """With this byte in its directory's entry, where 8 holds the flags and 10 the method of compression."""

    def write(path):
        data = bytearray(writers.numpy(path, position=POSITIONS).read_bytes())
        data[data.index(b"PK\1\2") + place] = value
        path.write_bytes(data)

    return write


def tipsy_with_another_field(path):
    path.write_bytes(code_writers.tipsy(path).read_bytes() + bytes(4 * COUNT))


def with_text_ids(path):
    header = writers.bigfile(path) / "1/ID/header"
    header.write_text(header.read_text().replace("<i8", "|S8"))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: gadget_records(path, list, marker="<Q"), "markers of 8 bytes"),
        (lambda path: gadget_records(path, lambda records: records[:2]), "lacks the blocks ID, MASS, VEL"),
        (lambda path: gadget_records(path, lambda records: [*records[:2], records[2][::2]]), "block VEL has"),
        (tipsy_with_another_field, "layout is not one that mak_mpi knows"),
        (with_header(NumPart_ThisFile=[0, 2 * COUNT]), "counts 600 rows of PartType1, but there are 300"),
        (with_header(NumPart_Total=COUNT), "NumPart_Total lacks"),
        (with_header(Redshift=[1.0, 2.0]), "gives Redshift as"),
        (with_header(BoxSize="50 Mpc"), "cannot make sense of .*50 Mpc"),
        (with_unwritten_masses, "Masses .* not all of it was written"),
        (with_lost_raw_file, "keeps data in another file"),
        (pointing_to_another_dataset, "points to other of .*source"),
        (left_open, "h5clear"),
        (archive_with(8, 1), "is encrypted"),
        (archive_with(10, 9), "compressed in a way"),
        (lambda path: path.write_bytes(gzip.compress(writers.gadget_binary(path).read_bytes())), "with gzip"),
        (with_text_ids, r"ID holds 1 of \|S8"),
    ],
)
def test_catalogues(write, cause, comm, common_path):
    on_root(comm, lambda: write(common_path / "data"))
    with pytest.raises(InputError, match=cause) as refusal:
        read_catalog(common_path / "data", boxsize=BOX, mpicomm=comm)
    assert "damaged" not in str(refusal.value)
    assert "truncated" not in str(refusal.value)


@pytest.mark.parametrize("read", [read_power_spectrum, read_linear_spectrum])
def test_what_is_no_file(read, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    for name, cause in ((".", "Is a directory"), ("loop", "symbolic links"), ("file/a", "Not a directory")):
        with pytest.raises(InputError, match=f"^cannot read .*{cause}"):
            read(tmp_path / name)


def test_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, b"1 2\n" * 100)
    os.close(writing)
    with open(reading), pytest.raises(InputError, match="is a pipe"):
        read_linear_spectrum(f"/dev/fd/{reading}")


def test_an_array_of_objects_is_no_mesh(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(InputError, match="pickled Python objects"):
        read_field(tmp_path / "a.npy", boxsize=BOX)


@pytest.mark.parametrize(
    ("opening", "length", "closing", "cause"),
    [(12, 2**32 + 12, 12, "over 4 GiB"), (-(2**31 - 9), 2**31 - 9, 2**31 - 9, "split"), (12, 12, 13, "damaged")],
)
def test_fortran_s_long_records(opening, length, closing, cause, tmp_path):
    with open(tmp_path / "a", "wb") as file:  # a sparse file, which takes no room
        file.write(struct.pack("<i", opening))
        file.seek(length, os.SEEK_CUR)
        file.write(struct.pack("<i", closing))
    with pytest.raises(InputError, match=cause):
        list(records_of(tmp_path / "a", "<"))
    (tmp_path / "a").unlink()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1, // a note\n"b": 2}', "not valid .*line 1 column 10"),
        ('{"a": 1} a note', "not valid"),
        ('{"a": {"b": 1}', "truncated"),
        ('{"a": "som', "truncated"),
    ],
)
def test_edited_json_is_told_from_cut_json(text, message):
    with pytest.raises(InputError, match=message), parsing(Path("a")):
        json.loads(text)


def test_a_lack_of_memory_is_no_damage():
    with pytest.raises(MakError, match="ulimit -v"), parsing(Path("a")):
        raise OSError(12, "Cannot allocate memory")


def compressed_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("position", data=POSITIONS, compression="gzip")
        return file["position"].id.get_chunk_info(0).byte_offset + 100


def archive(path):
    writers.numpy(path, save=np.savez_compressed, position=POSITIONS)
    return 500


def gzipped_text(path):
    path.write_bytes(gzip.compress("\n".join(["id x y z mass", *writers.text_rows()]).encode()))
    return path.stat().st_size - 8  # its checksum


@pytest.mark.parametrize("write", [compressed_hdf5, archive, gzipped_text])
@pytest.mark.parametrize("is_cut", [False, True])
def test_damage_is_still_called_damage(write, is_cut, tmp_path):
    place = write(tmp_path / "a")
    data = (tmp_path / "a").read_bytes()
    rest = b"" if is_cut else bytes([data[place] ^ 1]) + data[place + 1 :]
    (tmp_path / "a").write_bytes(data[:place] + rest)
    with pytest.raises(InputError, match="truncated or damaged"):
        read_catalog(tmp_path / "a", boxsize=BOX)

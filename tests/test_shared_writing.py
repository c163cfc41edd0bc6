"""Catalogues that all ranks write: one writer for each block, nothing unverified, and files that others can read."""

import errno
import gzip
import os
import zipfile
import zlib

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from mpi4py import MPI
from rewriting import rewrite

from mak_mpi import MakError
from mak_mpi.io import rereading
from mak_mpi.io.outputs import blocks, read_back
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.outputs.streams import write_stream
from mak_mpi.io.tables import hdf5_copy, hdf5_writing, thrift
from mak_mpi.io.tables import table as table_layer
from mak_mpi.parallel.collective import on_root
from mak_mpi.parallel.errands import dealt_around, dealt_out

ROWS = 340
BLOCK_BYTES = 256
OLD = dict(zip(("RA", "DEC", "CZ"), np.random.default_rng(0).uniform(1, 80, (3, ROWS)), strict=True))
NEW = {name: values + 0.25 for name, values in OLD.items()}
KEEP = (np.arange(ROWS) % 7 > 0) & (np.arange(ROWS) // 20 != 3)  # so that one batch keeps nothing
PIECES = [np.random.default_rng(length).bytes(length) for length in (700, 0, 1, 255, 256, 1500, 30, 30, 900)]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", BLOCK_BYTES)
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 60)
    monkeypatch.setattr(hdf5_copy, "CHUNK_BYTES", 128)


@pytest.fixture(params=["at the end", "meanwhile"])
def when_checked(request, monkeypatch):
    if request.param == "meanwhile":
        monkeypatch.setattr(read_back, "BYTES_PER_TURN", BLOCK_BYTES)


@pytest.fixture
def written_blocks(monkeypatch):
    """Those that this rank writes to, with their files."""
    written = set()
    pwrite = os.pwrite

    def spy(descriptor, data, start):
        length = pwrite(descriptor, data[:300], start)  # a write may take only some of the bytes
        file = os.fstat(descriptor).st_ino
        written.update((file, block) for block in (start + np.arange(length)) // BLOCK_BYTES)
        return length

    monkeypatch.setattr(os, "pwrite", spy)
    return written


def require_one_writer_each(written_blocks, comm):
    shares = comm.allgather(written_blocks)
    assert all(shares)
    assert sum(map(len, shares)) == len(set.union(*shares))


def write_pieces(path, comm, gzipped=False):
    padded = PIECES + [None] * (-len(PIECES) % comm.size)
    write_stream(Destination(path, path.with_name("its name")), padded[comm.rank :: comm.size], comm, gzipped)


@pytest.mark.parametrize("gzipped", [False, True])
def test_pieces_follow_each_other(gzipped, comm, common_path, written_blocks, when_checked):
    write_pieces(common_path / "out", comm, gzipped)
    require_one_writer_each(written_blocks, comm)
    content = (common_path / "out").read_bytes()
    if gzipped:
        first_member = zlib.decompressobj(16 + zlib.MAX_WBITS)
        content = first_member.decompress(content)
        assert first_member.eof and not first_member.unused_data
    assert content == b"".join(PIECES)


def lose(descriptor, data, start):
    return len(data)


def fill_disk(*_):
    raise OSError(errno.ENOSPC, "full")


@pytest.mark.parametrize(
    ("call", "fault", "words"),
    [("pwrite", lose, "not what was written"), ("pwrite", fill_disk, "Free some"), ("fsync", fill_disk, "Free some")],
)
def test_one_rank_s_fault_ends_all(call, fault, words, comm, common_path, monkeypatch, when_checked):
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, call, fault)
    with pytest.raises(MakError, match=f"its name: .*{words}"):
        write_pieces(common_path / "out", comm)


def test_a_page_that_another_client_spoils_is_found(comm, common_path, monkeypatch):
    def spoil(path):
        with open(path, "r+b") as file:
            file.seek(1000)
            file.write(bytes(8))

    monkeypatch.setattr(blocks, "synchronise", spoil)
    with pytest.raises(MakError, match="not what was written"):
        write_pieces(common_path / "out", comm)


@pytest.mark.parametrize("lost_round", range(5))
def test_a_block_that_is_lost_in_any_turn_is_found(lost_round, comm, common_path, monkeypatch, when_checked):
    lost_start = (lost_round + 1) * comm.size * BLOCK_BYTES - BLOCK_BYTES
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *call: (lose if call[2] == lost_start else pwrite)(*call))
    with pytest.raises(MakError, match="not what was written"):
        write_stream(Destination(common_path / "out", common_path / "out"), [b"x" * BLOCK_BYTES] * 5, comm)


def copy_of(folder, write, comm):
    on_root(comm, lambda: write(folder / "g"))
    rewrite(folder / "g", folder / "copy", KEEP, NEW, comm)
    return folder / "copy"


def assert_new(columns):
    for name, values in NEW.items():
        assert np.array_equal(columns[name], values[KEEP])


@pytest.mark.parametrize("options", [{}, {"chunks": True}, {"compression": "gzip", "shuffle": True}])
def test_hdf5_rows_reach_their_places(options, comm, common_path, written_blocks, monkeypatch):
    others = {
        "sideways": np.arange(3 * ROWS, dtype=">i4").reshape(3, ROWS),
        "pairs": np.arange(2.0 * ROWS).reshape(-1, 2),
    }

    def write(path):
        with h5py.File(path, "w") as file:
            for name, values in (OLD | others).items():
                file.create_dataset(name, data=values, **options)

    is_compressed = "compression" in options
    if not is_compressed:
        monkeypatch.delattr(hdf5_writing, "write_in_turn")
    with h5py.File(copy_of(common_path, write, comm)) as file:
        assert_new(file)
        assert np.array_equal(file["sideways"], others["sideways"][:, KEEP])
        assert np.array_equal(file["pairs"], others["pairs"][KEEP])
        assert file["RA"].compression == options.get("compression")
    if not is_compressed:
        require_one_writer_each(written_blocks, comm)


def test_an_archive_keeps_its_members_order_and_compression(comm, common_path, written_blocks):
    arrays = OLD | {"é": np.asfortranarray(np.arange(2 * ROWS).reshape(-1, 2)), "box": np.ones(3), "h": np.ones(())}
    methods = {f"{name}.npy": [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED][n % 2] for n, name in enumerate(arrays)}

    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.comment = b"ours"
            for (name, method), values in zip(methods.items(), arrays.values(), strict=True):
                archive.compression = method
                with archive.open(name, "w") as member:
                    np.save(member, values)

    copy = copy_of(common_path, write, comm)
    require_one_writer_each(written_blocks, comm)
    with zipfile.ZipFile(copy) as archive, np.load(copy) as stored:
        assert archive.testzip() is None and archive.comment == b"ours"
        assert [(member.filename, member.compress_type) for member in archive.infolist()] == list(methods.items())
        assert_new(stored)
        assert np.array_equal(stored["é"], arrays["é"][KEEP]) and stored["box"].tolist() == [1, 1, 1]


def test_parquet_s_row_groups_are_joined_in_each_part(comm, common_path, written_blocks, monkeypatch):
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 17)
    table = pyarrow.table(OLD | {"NAME": [f"tile {row % 5}" for row in range(ROWS)]})
    cuts = [0, 60, 80, 80, ROWS]

    def write(path):
        path.mkdir()
        for number in range(4):
            pyarrow.parquet.write_table(table[cuts[number] : cuts[number + 1]], path / f"{number}.parquet")

    copy = copy_of(common_path, write, comm)
    require_one_writer_each(written_blocks, comm)
    assert_new(pyarrow.parquet.read_table(copy))
    for number in range(4):
        kept = cuts[number] + np.flatnonzero(KEEP[cuts[number] : cuts[number + 1]])
        file = pyarrow.parquet.ParquetFile(copy / f"{number}.parquet")
        assert file.metadata.num_rows == len(kept)
        assert file.read()["NAME"].to_pylist() == [f"tile {row % 5}" for row in kept]
    assert file.num_row_groups > thrift.LONG_LIST
    assert file.metadata.row_group(15).column(0).statistics.max == max(file.read_row_group(15)["RA"].to_pylist())


def test_a_footer_is_encoded_again_as_it_was():
    columns = {f"c{number}": [[number, -(2**60)], None] for number in range(20)} | {"flag": [True, False]}
    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table(columns), sink)
    content = sink.getvalue().to_pybytes()
    footer = content[-8 - int.from_bytes(content[-8:-4], "little") : -8]
    assert thrift.encoded(thrift.decoded(footer)) == footer
    far_apart = {1: thrift.Typed(thrift.I64, -(2**63)), 300: thrift.Typed(thrift.TRUE, None)}
    assert thrift.decoded(thrift.encoded(far_apart)) == far_apart


def test_a_second_pass_through_a_gzipped_file_jumps_over_what_others_read(tmp_path, monkeypatch):
    def read_own_batches():
        with file.open() as stream:
            for start in (*range(1000, len(content), 2500), 0):
                stream.seek(start)
                assert stream.read(1200) == content[start : start + 1200]

    monkeypatch.setattr(rereading, "STORED_BYTES_AT_ONCE", 100)
    content = np.random.default_rng(0).integers(0, 30, 19_000, np.uint8).tobytes()
    stored = gzip.compress(content[:6500]) + bytes(150) + gzip.compress(content[6500:])
    (tmp_path / "g").write_bytes(stored)
    file = rereading.RereadFile(tmp_path / "g")
    read_own_batches()
    (tmp_path / "g").write_bytes(stored[:1700] + bytes(200) + stored[1900:])  # between the first two batches
    read_own_batches()

    (tmp_path / "g").write_bytes(stored[:-100])
    with pytest.raises(EOFError):
        read_own_batches()


def test_each_errand_is_done_once(comm):
    done = []
    errands = [lambda number=number: done.append(number) or number**2 for number in range(11)]
    assert dealt_out(errands, comm) == [number**2 for number in range(11)]
    assert dealt_around(lambda: done.append(11), errands, comm) == [number**2 for number in range(11)]
    assert sorted(comm.allreduce(done, MPI.SUM)) == sorted([*range(11), *range(12)])


def test_the_first_errand_to_fail_is_reported_on_all_ranks(comm):
    def fail(words):
        raise MakError(words)

    errands = [list, lambda: fail("second"), list, lambda: fail("fourth")]
    with pytest.raises(MakError, match="second"):
        dealt_out(errands, comm)
    with pytest.raises(MakError, match="second"):
        dealt_around(list, errands[:3], comm)
    with pytest.raises(MakError, match="work"):
        dealt_around(lambda: fail("work"), [list] * 5, comm)

"""Checksums, pages with one writer, file systems without locks or links, and two jobs with one output."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import zlib

import h5py
import numpy as np
import pytest
from support import call, gather_rows, my_share, run_cli, start_python
from truth import clustered, field_from

import mak_mpi
from mak_mpi import InputError, MakError
from mak_mpi.io.outputs import blocks, hdf5_output
from mak_mpi.io.outputs.hdf5_output import write_hdf5

POINTS = clustered(3000, 1, 100.0)
ENOTSUPP = 524  # internal to Linux, but some file systems pass it on
NO_FLOCK = """
#include <errno.h>
#include <stdlib.h>
int flock(int descriptor, int operation) { errno = atoi(getenv("FLOCK_ERRNO")); return -1; }
"""


def reconstruction_of(points):
    return ["reconstruct", points, "--box", 100, "-o", points.with_name("out.h5")]


@pytest.fixture
def job(tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    return reconstruction_of(tmp_path / "points.npy")


@pytest.fixture(scope="module")
def without_locks(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs LD_PRELOAD and a C compiler")
    library = tmp_path_factory.mktemp("preload") / "noflock.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=NO_FLOCK, text=True, check=True)
    return {"LD_PRELOAD": str(library), "FLOCK_ERRNO": str(ENOTSUPP)}


def datasets_of(path):
    """The offset and the size of each, in bytes."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        found = [file[name] for name in names if isinstance(file[name], h5py.Dataset)]
        return {each.name.removeprefix("/"): (each.id.get_offset(), each.nbytes) for each in found}


def flip(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 0x10]))


@pytest.mark.parametrize("block_bytes", [64, 4096, blocks.BLOCK_BYTES])
def test_each_block_has_one_writer_and_checksums_are_zlib_s(block_bytes, comm, common_path, monkeypatch):
    written = set()
    write_runs = hdf5_output.write_runs

    def spy(path, runs):
        for start, data in runs:
            written.update((start + np.arange(len(data))) // block_bytes)
        write_runs(path, runs)

    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(hdf5_output, "write_runs", spy)
    rng = np.random.default_rng(0)
    mesh = rng.random((7, 9, 5))
    rows = {"a": POINTS, "b": rng.random(1001) < 0.5, "c": np.arange(2), "d": np.empty(0)}
    shares = {name: [my_share(part, comm) for part in np.array_split(values, 2)] for name, values in rows.items()}
    write_hdf5(common_path / "out.h5", "test", comm, False, {}, shares, field_from(mesh, 1, comm))
    everyone_s = gather_rows(np.array(list(written)), comm)
    assert len(everyone_s) == len(set(everyone_s)) > 0
    with h5py.File(common_path / "out.h5") as file:
        for name, values in (rows | {"mesh/delta": mesh}).items():
            assert np.array_equal(file[name], values)
            assert file[name].attrs["crc32"] == zlib.crc32(values)


def test_a_flipped_byte_in_any_dataset_is_damage(comm, common_path):
    def flip_together(offset):
        comm.Barrier()
        if comm.rank == 0:
            flip(path, offset)
        comm.Barrier()

    path = common_path / "out.h5"
    options = {"dust": "uniform", "mass_fraction": 0.5, "dust_points": 100}
    mak_mpi.reconstruct(my_share(POINTS[:300], comm), boxsize=100, growth_rate=0.5, **options).save(path)
    for name, (offset, size) in datasets_of(path).items():
        some_byte = offset + zlib.crc32(name.encode()) % size
        flip_together(some_byte)
        for read in (mak_mpi.read_reconstruction, mak_mpi.read_field, mak_mpi.remesh):
            with pytest.raises(InputError, match=f"damaged: {name} does not match"):
                read(path)
        flip_together(some_byte)  # which mends it
    assert mak_mpi.read_reconstruction(path).max_volume_error <= 1e-3


def test_commands_report_damage(job, tmp_path, capsys):
    def damaged(path, name, *command):
        offset, size = datasets_of(path)[name]
        flip(path, offset + size // 2)
        reported = call(*command) == 2 and "is damaged" in capsys.readouterr().err
        flip(path, offset + size // 2)
        return reported

    result = tmp_path / "out.h5"
    snapshot = tmp_path / "sim.h5"
    assert call(*job, "--max-time", 0) == 75
    assert damaged(tmp_path / "out.h5.checkpoint", "psi", *job, "--resume")
    assert call(*job, "--resume") == 0
    assert damaged(result, "particles/psi", *job, "--resume")
    assert damaged(result, "mesh/delta", "power", result)
    assert damaged(result, "mesh/delta", "plot", "slice", result, "-o", tmp_path / "slice.png")
    mak_mpi.simulate(boxsize=100, ngrid=8, seed=1).save(snapshot)
    assert damaged(snapshot, "PartType1/Coordinates", "info", snapshot)


def test_a_write_that_does_not_arrive_is_never_published(comm, common_path, monkeypatch):
    write_runs = hdf5_output.write_runs
    monkeypatch.setattr(hdf5_output, "write_runs", lambda path, runs: write_runs(path, runs[1:]))
    with pytest.raises(MakError, match="not what was written"):
        write_hdf5(common_path / "out.h5", "test", comm, False, {}, {"a": [my_share(POINTS, comm)]})
    comm.Barrier()
    assert not os.listdir(common_path)


@pytest.mark.parametrize(
    ("number", "words"),
    [(errno.ENOSPC, "Free some space"), (errno.EDQUOT, "quota"), (errno.EIO, "failing"), (errno.ENOENT, "ranks share")],
)
def test_an_error_names_its_cause(number, words, comm, common_path, monkeypatch):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(MakError, match=words) as caught:
        hdf5_output.require_shared_space(common_path / "out.h5", 0, comm)
    assert ("some space" in str(caught.value)) == (number == errno.ENOSPC)


def test_what_cannot_be_written_is_found_before_the_solve(job, tmp_path, capsys, monkeypatch):
    assert call(*job, "-o", tmp_path / ("n" * 250)) == 2
    assert "too long" in capsys.readouterr().err
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=100_000))
    assert call(*job) == 1
    output = capsys.readouterr()
    assert "MB free" in output.err
    assert "step 1" not in output.out
    assert os.listdir(tmp_path) == ["points.npy"]


@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_appears_meanwhile_is_left_alone(links, tmp_path, monkeypatch):
    def no_link(*_):
        raise OSError(errno.EPERM, "no links here")

    def publish_too_late(partial, path, overwrite):
        path.write_text("theirs")
        publish(partial, path, overwrite)

    publish = hdf5_output.publish
    result = mak_mpi.reconstruct(POINTS[:100], boxsize=100, check_box=False)
    if not links:
        monkeypatch.setattr(os, "link", no_link)
    result.save(tmp_path / "first.h5")
    monkeypatch.setattr(hdf5_output, "publish", publish_too_late)
    with pytest.raises(InputError, match="written by something else"):
        result.save(tmp_path / "second.h5")
    assert (tmp_path / "second.h5").read_text() == "theirs"
    assert len(os.listdir(tmp_path)) == 2


@pytest.mark.launches
@pytest.mark.parametrize("number", [ENOTSUPP, errno.ENOLCK])
def test_a_file_system_without_locks(number, without_locks, tmp_path):
    environment = without_locks | {"FLOCK_ERRNO": str(number)}
    with h5py.File(tmp_path / "stored.h5", "w") as stored, h5py.File(tmp_path / "points.h5", "w") as file:
        stored["position"] = POINTS
        file["position"] = h5py.ExternalLink("stored.h5", "position")
    job = reconstruction_of(tmp_path / "points.h5")
    assert run_cli(*job, "--max-time", 0, env=environment, check=False).returncode == 75
    assert "resuming" in run_cli(*job, "--resume", ranks=2, env=environment).stdout
    assert "window tsc" in run_cli("power", tmp_path / "out.h5", env=environment).stdout


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "points.h5", "w") as file:
        file["position"] = POINTS
        file.flush()
        assert "open for writing" in run_cli("info", tmp_path / "points.h5", check=False).stderr


@pytest.mark.parametrize("locks", [True, False])
def test_of_two_jobs_with_one_output_one_fails(locks, without_locks, job, tmp_path):
    environment = None if locks else without_locks
    np.save(tmp_path / "other.npy", POINTS[::-1])
    with start_python("-m", "mak_mpi", *job, "--overwrite", "--tol", 1e-9, env=environment) as first:
        deadline = time.monotonic() + 60
        while not (tmp_path / "out.h5.checkpoint").exists() and time.monotonic() < deadline:
            time.sleep(0.001)
        first.send_signal(signal.SIGSTOP)
        try:
            second = run_cli(*reconstruction_of(tmp_path / "other.npy"), "--overwrite", env=environment, check=False)
        finally:
            first.send_signal(signal.SIGCONT)
        _, first_errors = first.communicate(timeout=60)
    winner, loser = (first, second) if locks else (second, first)
    assert winner.returncode == 0
    assert loser.returncode != 0
    errors = first_errors + second.stderr
    assert errors.count("error") == 1
    assert "another job" in errors or "its own output" in errors
    stored = mak_mpi.read_reconstruction(tmp_path / "out.h5")
    assert np.array_equal(stored.position, POINTS if locks else POINTS[::-1])
    assert sorted(os.listdir(tmp_path)) == ["other.npy", "out.h5", "points.npy"]

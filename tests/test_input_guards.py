"""Inputs that are neither lost nor blamed for a fault that they do not have."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import writers
from astropy.table import Table
from mpi4py import MPI
from support import call, run_python
from surveys import sky_points

import mak_mpi
from mak_mpi import InputError, InputWarning
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.doctor.libraries import LIBRARIES
from mak_mpi.parallel.collective import on_root
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.opening import SkyReadOptions


def sky_table(count=500):
    return Table(sky_points(count, 1), names=["RA", "DEC", "Z"])


@pytest.mark.parametrize("command", ["power", "reconstruct"])
@pytest.mark.parametrize(("named", "number"), [("snap.0.hdf5", 1), ("snap.0.hdf5", 2), ("snap", 0)])
def test_no_file_of_a_set_is_overwritten(command, named, number, comm, common_path, capsys):
    on_root(comm, lambda: writers.arepo(common_path / "snap"))
    member = common_path / f"snap.{number}.hdf5"
    before = member.read_bytes()
    assert call(command, common_path / named, "-o", member, "--overwrite") == 2
    assert "is also an input" in comm.bcast(capsys.readouterr().err)
    assert member.read_bytes() == before


def test_a_fits_table_whose_widths_disagree_is_not_called_damaged(tmp_path):
    path = tmp_path / "points.fits"
    Table(writers.POSITIONS, names=["x", "y", "z"]).write(path)
    path.write_bytes(path.read_bytes().replace(b"TFORM3  = 'D", b"TFORM3  = 'E"))
    with pytest.raises(InputError, match=r"not laid out .* 20 bytes, not 24"):
        mak_mpi.read_catalog(path, boxsize=writers.BOX)


def test_a_repacked_file_is_checked_in_a_process_that_has_no_filters_yet(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    path = tmp_path / "sim.h5"
    mak_mpi.simulate(boxsize=100, ngrid=8, seed=1, steps=1).save(path)
    with h5py.File(path, "r+") as file:
        original = file.pop("PartType1/ParticleIDs")
        file.create_dataset("PartType1/ParticleIDs", data=original[:], **plugin.Zstd()).attrs.update(original.attrs)
    run_python("-c", "import sys, mak_mpi; mak_mpi.read_field(sys.argv[1])", path)


@pytest.mark.parametrize("options", ["--cellsize 1e-30", "--cellsize 1e-320 --boxpad 2", "--cellsize 1e-6"])
def test_an_absurd_voxel_gets_a_message(options, tmp_path, capsys):
    galaxies, randoms = tmp_path / "galaxies.fits", tmp_path / "randoms.fits"
    sky_table().write(galaxies)
    Table(sky_points(5000, 2), names=["RA", "DEC", "Z"]).write(randoms)
    assert call("survey", galaxies, "--randoms", randoms, "--bias", 1, "-o", tmp_path / "out", *options.split())
    assert "--cellsize" in capsys.readouterr().err


def write_tables(path: Path, names):
    if path.suffix == ".npz":
        np.savez(path, **{name: sky_table().as_array() for name in names})
        return
    for name in names:
        table = sky_table()
        table.meta["EXTNAME"] = name
        table.write(path, append=path.exists(), **({"path": name} if path.suffix == ".h5" else {}))


@pytest.mark.parametrize("suffix", [".fits", ".h5", ".npz"])
def test_randoms_that_lack_the_named_table_are_read_only_if_they_have_one(suffix, tmp_path):
    def read(name, is_randoms):
        options = SkyReadOptions(Distances.flat(Background()), dataset="GAL", is_randoms=is_randoms)
        return SkyCatalog(tmp_path / f"{name}{suffix}", options, MPI.COMM_SELF)

    write_tables(tmp_path / f"one{suffix}", ["RAN"])
    write_tables(tmp_path / f"two{suffix}", ["NORTH", "SOUTH"])
    with pytest.warns(InputWarning, match="no table GAL, so its only table"):
        assert sum(len(batch.rows) for batch in read("one", True).batches()) == 500
    for name, is_randoms in [("one", False), ("two", True)]:
        with pytest.raises(InputError, match=r"GAL.*--dataset"):
            read(name, is_randoms)


def test_doctor_does_not_call_yaml_optional():
    assert [library.is_optional for library in LIBRARIES if library.module == "yaml"] == [False]

"""Tipsy and RAMSES against pynbody, which reads both and writes Tipsy."""

import inspect

import code_writers
import numpy as np
import pynbody
import pytest
from writers import BOX, COUNT, MASSES, POSITIONS, H

from mak_mpi import read_catalog

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_agree(catalog, dark):
    """pynbody's solar mass and G differ from ours in the fourth digit."""
    for ours, name, unit in (
        (catalog.positions, "pos", "Mpc a h^-1"),
        (catalog.velocities, "vel", "km s^-1"),
        (catalog.masses, "mass", "Msol h^-1"),
    ):
        theirs = np.asarray(dark[name].in_units(unit))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3 * np.abs(theirs).max())
    assert catalog.redshift == pytest.approx(1 / dark.properties["a"] - 1)
    their_box = dark.properties["boxsize"].in_units("Mpc a h^-1", **dark.conversion_context())
    assert catalog.boxsize[0] == pytest.approx(their_box, rel=1e-3)


@pytest.mark.parametrize("order", "<>")
def test_pynbody_reads_tipsy_as_we_do(order, tmp_path):
    path = code_writers.tipsy(tmp_path / "run.00064", order, parameters="ChaNGa")
    assert_agree(read_catalog(path, velocities=True), pynbody.load(str(path)).dm)


@pytest.mark.parametrize("double", [False, True])
def test_we_read_the_tipsy_that_pynbody_writes(double, tmp_path):
    snapshot = pynbody.new(gas=3, dm=COUNT, star=4, order="gas,dm,star")
    snapshot.dm["pos"] = POSITIONS / BOX - 0.5
    snapshot.dm["mass"] = MASSES / code_writers.CRITICAL / BOX**3
    snapshot.properties |= {"a": 0.25, "time": 0.25, "h": H}
    snapshot.write(pynbody.snapshot.tipsy.TipsySnap, str(tmp_path / "a"), double_pos=double, double_vel=double)
    catalog = read_catalog(tmp_path / "a", boxsize=BOX)
    np.testing.assert_allclose(catalog.positions, POSITIONS - BOX / 2, atol=1e-5)
    np.testing.assert_allclose(catalog.masses, MASSES, rtol=1e-6)
    assert catalog.redshift == 3


@pytest.fixture
def serial_pynbody(monkeypatch):
    """It would fork readers for RAMSES, and ending those can hang."""

    def map_here(pool, reader, *arguments):
        return list(map(inspect.unwrap(reader), *arguments))

    monkeypatch.setattr(pynbody.snapshot.ramses, "multiprocess", False)
    monkeypatch.setattr(pynbody.snapshot.ramses, "remote_map", map_here)


def test_pynbody_reads_ramses_as_we_do(tmp_path, serial_pynbody):
    folder = code_writers.ramses(tmp_path / "run")
    catalog = read_catalog(folder, velocities=True)
    snapshot = pynbody.load(str(folder))
    assert_agree(catalog, snapshot.dm)
    assert np.array_equal(catalog.ids, snapshot.dm["iord"])
    assert read_catalog(folder, types=[4], force=True).ids.tolist() == [1, 2, 3]

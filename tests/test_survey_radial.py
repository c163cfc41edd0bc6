"""Choosing a survey's radial column, by its name and its values."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from support import call
from surveys import distance, sky_points

from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.io.tables import table as table_layer
from mak_mpi.survey.catalogs.columns import ColumnChoices
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.opening import SkyReadOptions

QUICK = ["--bias", 2, "--growth-rate", 0.7, "--method", "standard", "--nmesh", 16]
LIGHT_SPEED = 299792.458
DISTANCES = Distances.flat(Background(0.307494))
COUNT = 600
RA, DEC, Z = sky_points(COUNT, 1)
CZ = Z * LIGHT_SPEED
CHI = distance(Z)
ROWS = np.arange(COUNT)
MAGNITUDES = np.random.default_rng(2).uniform(14, 17.8, COUNT)
MOVED = Z + np.random.default_rng(3).normal(0, 1e-3, COUNT)  # by peculiar velocities, or by the Sun's


def opened(folder, comm, columns, /, zrange=None, **choices):
    path = folder / "g.ecsv"
    if comm.rank == 0:
        Table({"ra": RA, "dec": DEC} | columns).write(path)
    comm.Barrier()
    options = SkyReadOptions(DISTANCES, ColumnChoices(**choices), zrange=zrange, asks_for_radial=True)
    return SkyCatalog(path, options, comm)


READ = {
    "r is a magnitude": ({"r": MAGNITUDES, "z_helio": Z}, {}, "z from z_helio", "as magnitudes do"),
    "z is a magnitude": ({"r": MAGNITUDES, "z": MAGNITUDES, "redshift": Z}, {}, "z from redshift", "as magnitudes"),
    "z and Z": ({"z": MAGNITUDES, "Z": Z}, {}, "z from Z", "as magnitudes"),
    "a stated unit": ({"z": Z * units.mag, "cz": CZ}, {}, "cz from cz", "is in mag"),
    "a snapshot's redshift": ({"z": np.full(COUNT, 0.1), "z_obs": Z}, {}, "z from z_obs", "in every row"),
    "a modulus": ({"dist": 25 + 5 * np.log10(CHI), "vhel": CZ}, {}, "cz from vhel", "heliocentric"),
    "r is a distance": ({"r": CHI}, {}, "distance from r", ""),
    "an outlier": ({"z": np.where(ROWS == 0, 15, Z), "r": MAGNITUDES}, {}, "z from z", ""),
    "an outlier in one of two": ({"z": np.where(ROWS == 0, 15, Z), "redshift": Z}, {}, "z from z", ""),
    "placeholders": ({"z": np.where(ROWS % 4, 999999, Z)}, {"zrange": (0.01, 1)}, "z from z", ""),
    "two frames": ({"z_helio": MOVED, "z_cmb": Z, "zphot": Z[::-1]}, {}, "z from z_cmb", ""),
    "one quantity thrice": ({"z": Z, "cz": CZ.round(), "dist": distance(MOVED) / 0.7}, {}, "z from z", ""),
    "a rival with gaps": ({"z": Z, "z_spec": np.ma.masked_where(ROWS % 2, Z)}, {}, "z from z", ""),
    "cz differs a little": ({"z": Z, "cz": MOVED * LIGHT_SPEED}, {}, "z from z", "z is used"),
    "another distance": ({"z": Z, "dist": CHI[::-1]}, {}, "z from z", "z is used"),
    "positions come first": ({"x": CHI, "y": Z, "z": Z, "zhel": Z}, {}, "x, y, z", ""),
    "told what cz holds": ({"cz": Z}, {"radial": "z"}, "z from cz", ""),
    "told what z holds": ({"z": CZ, "r": MAGNITUDES}, {"radial": "cz"}, "cz from z", ""),
    "told of a deep survey": ({"z": MAGNITUDES}, {"radial": "z"}, "z from z", ""),
    "told which": ({"z": Z, "z_obs": MOVED}, {"columns": ["ra", "dec", "z_obs"]}, "z from z_obs", ""),
    "a local survey": ({"r": MAGNITUDES}, {"length_unit": "Mpc/h"}, "distance from r", ""),
}


@pytest.mark.parametrize("name", READ)
def test_the_right_column_is_read(name, comm, common_path):
    columns, options, described, warning = READ[name]
    catalog = opened(common_path, comm, columns, **options)
    assert f"{described}," in f"{catalog.coordinates.description},"
    said = " ".join(catalog.warnings)
    assert warning in said and bool(said) == bool(warning)


ASKED = {
    "only magnitudes": ({"r": MAGNITUDES, "z": MAGNITUDES, "zphot": Z}, {}, "as magnitudes do"),
    "redshifts in cz": ({"cz": Z}, {}, "as redshifts do"),
    "redshifts in distance": ({"distance": Z}, {}, "as redshifts do"),
    "cz in z": ({"z": CZ}, {"zrange": (0.01, 0.2)}, "too far away"),
    "a named column": ({"z": Z, "cz": Z}, {"columns": ["ra", "dec", "cz"]}, "--radial"),
    "a kind that no column has": ({"z": Z}, {"radial": "cz"}, "as redshifts do"),
    "two redshifts": ({"z": Z, "z_obs": MOVED}, {}, "--columns ra dec z, or --columns ra dec z_obs"),
    "unrelated z and cz": ({"z": Z, "cz": CZ[::-1]}, {}, "they differ"),
    "r is some radius": ({"r": CHI[::-1], "z_helio": Z}, {}, "they differ"),
    "no redshifts": ({"z": np.full(COUNT, -1.0)}, {}, "no value above 0"),
}


@pytest.mark.parametrize("name", ASKED)
def test_a_doubt_is_put_to_the_user(name, comm, common_path):
    columns, options, message = ASKED[name]
    with pytest.raises(InputError, match=message):
        opened(common_path, comm, columns, **options)


def test_the_top_of_a_sorted_file_does_not_decide(comm, common_path, monkeypatch):
    monkeypatch.setattr(table_layer, "BATCH_ROWS", 20)
    if comm.rank == 0:
        Table({"ra": RA, "dec": DEC, "distance": np.linspace(0.1, 200, COUNT)}).write(common_path / "g.fits")
    comm.Barrier()
    assert not SkyCatalog(common_path / "g.fits", SkyReadOptions(DISTANCES), comm).warnings


def write_pair(folder, comm, columns_of):
    if comm.rank == 0:
        for name, count in (("g", COUNT), ("r", 8 * COUNT)):
            ra, dec, z = sky_points(count, count)
            Table({"ra": ra, "dec": dec} | columns_of(z)).write(folder / f"{name}.fits")
    comm.Barrier()
    return [folder / "g.fits", "--randoms", folder / "r.fits"]


def test_magnitudes_are_left_alone_and_a_shifted_copy_is_still_measured(comm, common_path):
    files = write_pair(common_path, comm, lambda z: {"z": 14 + 30 * z, "r": 18 - 30 * z, "redshift": z, "z_obs": z})
    output = common_path / "out"
    assert call("survey", *files, *QUICK, "-o", output) == 0
    before = Table.read(files[0])
    after = Table.read(output / "g.fits")
    assert [name for name in before.colnames if np.any(before[name] != after[name])] == ["ra", "dec", "redshift"]
    shifted = [output / "g.fits", *files[1:], "--shifted-randoms", output / "r.fits"]
    assert call("multipoles", *shifted, "--nmesh", 16, "-o", common_path / "power.txt") == 0


@pytest.mark.parametrize(
    ("options", "message"), [([], "--radial z, cz or distance"), (["--radial", "cz"], "the galaxies span only 0.001")]
)
def test_a_tiny_survey_is_refused(options, message, comm, common_path, capsys):
    files = write_pair(common_path, comm, lambda z: {"cz": z})
    assert call("survey", *files, *QUICK, *options, "-o", common_path / "out") == 2
    assert (message in capsys.readouterr().err) == (comm.rank == 0)


@pytest.mark.parametrize("columns", [{}, {"z": np.zeros(COUNT)}])
def test_randoms_without_redshifts_are_told_what_would_serve(columns, comm, common_path, capsys):
    files = write_pair(common_path, comm, lambda z: {"z": z})
    if comm.rank == 0:
        Table({"ra": RA, "dec": DEC} | columns).write(files[-1], overwrite=True)
    comm.Barrier()
    assert call("survey", *files, *QUICK, "-o", common_path / "out") == 2
    errors = capsys.readouterr().err
    assert comm.rank > 0 or ("Randoms need redshifts" in errors and "--mask" in errors)

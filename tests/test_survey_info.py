"""What `info` makes of a survey's options, and the tables of distances and of n(z)."""

import h5py
import numpy as np
import pyarrow.parquet
import pytest
from astropy import units
from astropy.table import Table
from support import call
from surveys import distance, positions_of, sky_points

from mak_mpi.errors import InputError
from mak_mpi.io.text.distance_table import read_distance_table
from mak_mpi.io.text.functions import read_function

RA, DEC, Z = sky_points(500, 1, ra=(100, 160))
GRID = np.linspace(0, 2, 41)
CHI = distance(GRID, 0.25)
RATE = np.sqrt(0.25 * (1 + GRID) ** 3 + 0.75)  # E(z)


def facts_of(capsys):
    return {line.partition(":")[0]: line.partition(":")[2].strip() for line in capsys.readouterr().out.splitlines()}


@pytest.mark.parametrize(
    ("columns", "options", "heading", "text"),
    [
        ({"a": RA, "b": DEC, "c": Z * 299792.458}, "--columns a b c --radial cz", "redshift", f"{Z.min():.6g} to"),
        ({"ra": RA, "dec": DEC, "zphot": Z}, "--columns ra dec zphot", "redshift", f"{Z.min():.6g} to"),
        ({"lon": RA, "lat": DEC, "redshift": Z}, "--columns 0 1 2", "redshift", f"{Z.min():.6g} to"),
        ({"ra": RA / 15, "dec": DEC, "z": Z}, "--angle-unit hour", "longitude", f"{RA.min():.6g} to"),
        ({"ra": RA, "dec": DEC, "z": Z, "k": 0 * Z + 3}, "--weights k", "weights", "k (given); 3 to 3"),
        ({"ra": RA, "dec": DEC, "z": Z}, "--zrange 0.01 0.1", "outside --zrange", f"{np.sum(Z > 0.1)} rows"),
        ({"pos": positions_of(RA, DEC, Z)}, "--coordinates cartesian", "format", "FITS: a survey"),
        ({"a": RA, "b": RA[::-1], "z": 1000 * Z}, "--columns a b z", "masses", "equal"),
    ],
)
def test_info_takes_a_surveys_options(columns, options, heading, text, tmp_path, capsys):
    Table(columns).write(tmp_path / "g.fits")
    assert call("info", tmp_path / "g.fits", *options.split()) == 0
    assert facts_of(capsys)[heading].startswith(text)


def test_info_refuses_a_box_with_a_surveys_options(tmp_path, capsys):
    assert call("info", tmp_path / "g.fits", "--box", 100, "--angle-unit", "rad") == 2
    assert "--angle-unit is for a survey" in capsys.readouterr().err


def test_a_parquet_folder_and_desis_distances_serve_info_and_survey(comm, common_path, capsys):
    galaxies = common_path / "galaxies"
    table = common_path / "desi.dat"
    if comm.rank == 0:
        galaxies.mkdir()
        pyarrow.parquet.write_table(pyarrow.table({"RA": RA, "DEC": DEC, "Z": Z}), galaxies / "part-0.parquet")
        Table(sky_points(4000, 2, ra=(100, 160)), names=("RA", "DEC", "Z")).write(common_path / "r.fits")
        np.savetxt(table, np.column_stack([GRID, RATE, CHI]), header="z efunc(z) comoving_radial_distance(z) [Mpc/h]")
    comm.Barrier()
    assert call("info", galaxies, "--distances", table) == 0
    if comm.rank == 0:
        mean_distance = float(facts_of(capsys)["mean distance"].split()[0])
        assert mean_distance == pytest.approx(distance(Z, 0.25).mean(), rel=2e-3)
    options = ["--distances", table, "--bias", 2, "--method", "standard", "--nmesh", 16]
    assert call("survey", galaxies, "--randoms", common_path / "r.fits", *options, "-o", common_path / "out") == 0
    with h5py.File(common_path / "out/displacements.h5") as file:
        np.testing.assert_allclose(file["galaxies/position"], positions_of(RA, DEC, Z, 0.25), atol=1e-2)


def written(folder, columns, header="", rows=slice(None)):
    np.savetxt(folder / "table.txt", np.column_stack(columns)[rows], header=header)
    return folder / "table.txt"


@pytest.mark.parametrize(
    ("columns", "header", "hubble"),
    [
        ([GRID, CHI], "", 0.7),
        ([CHI, GRID], "", None),
        ([GRID, RATE, CHI], "", None),
        ([1 / (1 + GRID), GRID, CHI * (1 + GRID), CHI / (1 + GRID), CHI, 100 * RATE], "", None),
        ([GRID, 0.99 * CHI, CHI], "z D_M chi", None),
        ([GRID, CHI / 0.7], "", 0.7),
        ([GRID, CHI / 700, RATE], "redshift d [Gpc] E", 0.7),
        ([GRID, CHI], "z d [Mpc]", None),
    ],
)
def test_the_comoving_distance_is_found_among_other_columns(columns, header, hubble, tmp_path):
    table = read_distance_table(written(tmp_path, columns, header, slice(None, None, -1)), hubble)
    np.testing.assert_allclose([table.redshifts, table.distances], [GRID, CHI])
    assert not table.warning


def test_astropys_table_of_distances_needs_h(tmp_path):
    Table({"distance": CHI / 0.7 * units.Mpc, "redshift": GRID}).write(tmp_path / "table.ecsv")
    np.testing.assert_allclose(read_distance_table(tmp_path / "table.ecsv", 0.7).distances, CHI)
    with pytest.raises(InputError, match="--hubble"):
        read_distance_table(tmp_path / "table.ecsv", None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([GRID, CHI / 0.7], "--hubble"),
        ([GRID[32:], CHI[32:] / 0.7], "--hubble"),
        ([GRID, RATE], "no columns"),
        ([GRID, np.where(GRID == 1, np.nan, CHI)], "finite"),
        ([GRID, CHI, 0.99 * CHI], "1 and 2"),
    ],
)
def test_a_doubtful_table_of_distances_is_refused(columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_distance_table(written(tmp_path, columns), None)


@pytest.mark.parametrize("distances", [CHI * (1 + GRID), 3000 * GRID])
def test_a_strange_cosmology_is_used_with_a_warning(distances, tmp_path):
    table = read_distance_table(written(tmp_path, [GRID, distances]), None)
    np.testing.assert_allclose(table.distances, distances)
    assert "unlike" in table.warning


@pytest.mark.parametrize("header", ["zmid zlow zhigh n(z) Nbin", "zcen,zlow,zhigh,nbar,total weighted gals"])
def test_n_of_z_is_found_by_the_names_of_desi_and_boss(header, tmp_path):
    columns = [GRID, GRID - 0.025, GRID + 0.025, RATE / 1e4, CHI]
    np.testing.assert_allclose(read_function(written(tmp_path, columns, header), "n(z)"), [GRID, RATE / 1e4])
    with pytest.raises(InputError, match="names them"):
        read_function(written(tmp_path, columns), "n(z)")

"""Where the columns of a text table lie, what its header says of them, and copies that keep both."""

import numpy as np
import pytest
from mpi4py import MPI
from rewriting import open_survey, rewrite

ROWS = 300
RNG = np.random.default_rng(0)
SKY = {"RA": RNG.uniform(1, 300, ROWS).round(3), "DEC": RNG.uniform(-20, 20, ROWS).round(3)}
SKY["CZ"] = RNG.uniform(5000, 20000, ROWS).round(1)
SHIFTED = {name: values - 0.123456789 for name, values in SKY.items()}
KEEP = np.arange(ROWS) % 7 > 0


def write(path, header, pattern, encoding="utf-8", newline="\n"):
    """In the pattern, {0} is the row's number and the coordinates follow."""
    rows = [pattern.format(row, *values) for row, values in enumerate(zip(*SKY.values(), strict=True))]
    path.write_bytes(newline.join([*header, *rows, ""]).encode(encoding))
    return path


LAYOUTS = {
    "tabs, a name last": (["RA\tDEC\tCZ\tNAME"], "{1}\t{2}\t{3}\tNGC {0}"),
    "tabs, labels with blanks": (["Galaxy name\tRA\tDEC\tCZ"], "NGC {0}\t{1}\t{2}\t{3}"),
    "tabs, sexagesimal angles": (["HMS\tRA\tDEC\tCZ"], "12 30 45.{0}\t{1}\t{2}\t{3}"),
    "tabs, commas in a cell": (["RA\tDEC\tCZ\tTILES"], "{1}\t{2}\t{3}\t1,2,3,4,5,6,7,{0},9"),
    "tabs, an empty first cell": (["NOTE\tNAME\tRA\tDEC\tCZ"], "\tNGC {0}\t{1}\t{2}\t{3}"),
    "tabs among blanks": (["# ID RA\tDEC CZ\tA\tB"], "{0} {1}\t{2} {3}\t1\t2"),
    "a tab after a name and a blank": (["NAME RA DEC CZ"], "g{0} {1}\t{2}\t{3}"),
    "semicolons": (["NAME;RA;DEC;CZ;NOTE"], "NGC {0} 1 2 3 4 5 6;{1};{2};{3};x"),
    "seconds of arc": (["SIZE\tRA\tDEC\tCZ"], '{0}"\t{1}\t{2}\t{3}'),
    "a quoted name with #": (["NAME,RA,DEC,CZ"], '"#{0} # b",{1},{2},{3}'),
    "a spreadsheet's error": (["NAME,RA,DEC,CZ"], "#N/A,{1},{2},{3}"),
    "a ruler, and a label with a blank": (
        ["Galaxy name      RA     DEC       CZ", "----------- ------- ------- --------"],
        "NGC {0:<3} {0:<3} {1:7.3f} {2:7.3f} {3:8.1f}",
    ),
    "padding, and comments after it": (["RA,DEC,CZ"], "{1:8},{2:8},{3:8} # checked"),
    "a ruler for ornament": (["RA DEC CZ", "--------------- --------"], "{1:7.3f} {2:7.3f} {3:8.1f}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_coordinates_are_found_and_replaced(name, tmp_path):
    source = write(tmp_path / "in", *LAYOUTS[name])
    np.testing.assert_equal(rewrite(source, tmp_path / "out", KEEP, SHIFTED, MPI.COMM_SELF), SKY)
    kept = {key: values[KEEP] for key, values in SHIFTED.items()}
    found = rewrite(tmp_path / "out", tmp_path / "again", KEEP[KEEP], kept, MPI.COMM_SELF)
    np.testing.assert_allclose(list(found.values()), list(kept.values()), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("latin-1", "\n"), ("utf-16", "\r\n")])
def test_a_ruler_s_cells_count_letters_and_may_lie_to_the_left(encoding, newline, tmp_path):
    header = ["NAME      RA       DEC      CZ", "--------- -------- -------- --------"]
    source = write(tmp_path / "in", header, "Hénon {0:<3} {1:<8} {2:<8} {3}", encoding, newline)
    rewrite(source, tmp_path / "out", KEEP, SHIFTED, MPI.COMM_SELF)
    names, ruler, *rows = (tmp_path / "out").read_bytes().decode(encoding).splitlines()
    assert ruler == " ".join("-" * width for width in (9, 19, 19, 19))
    assert [row[:9].strip() for row in rows] == [f"Hénon {row}" for row in np.flatnonzero(KEEP)]
    for start, name in zip((10, 30, 50), SKY, strict=True):
        assert names[start : start + 19].strip() == name
        np.testing.assert_allclose([float(row[start : start + 19]) for row in rows], SHIFTED[name][KEEP], atol=1e-9)


def test_padded_columns_stay_aligned_and_a_later_row_may_overflow(tmp_path):
    source = write(tmp_path / "in", ["# RA DEC CZ ID"], "{1:8.3f} {2:8.3f} {3:8.1f} {0:4d}")
    source.write_text(source.read_text() + "100.123456789 -1.123456789 9000.123456789 300\n")
    shifted = {name: np.append(values, 1 / 3) for name, values in SHIFTED.items()}
    rewrite(source, tmp_path / "out", np.ones(ROWS + 1, bool), shifted, MPI.COMM_SELF)
    header, *rows, _ = (tmp_path / "out").read_text().splitlines()
    assert header == "# RA DEC CZ ID" and len(set(map(len, rows))) == 1
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out").T, [*shifted.values(), np.arange(ROWS + 1)], atol=1e-9)


ECSV = ["# %ECSV 1.0", "# ---", "# datatype:"]
UNITS = {
    "VizieR": (["RA\tDEC\tCZ", "deg\tdeg\tMpc", "---\t---\t---"], "{1}\t{2}\t{3}"),
    "brackets": (["# RA DEC CZ", "# [deg] [deg] [Mpc]"], "{1} {2} {3}"),
    "IPAC": (
        ["|RA     |DEC    |CZ     |", "|d      |d      |d      |", "|deg    |deg    |Mpc    |"],
        " {1:7} {2:7} {3:7}",
    ),
    "ECSV in another order": (
        [
            *ECSV,
            "# - {name: 'RA', datatype: float64, unit: deg}",
            "# - {unit: deg, name: DEC, datatype: float64}",
            *("# -", "#   name: CZ", "#   datatype: float64", "#   unit: 'Mpc'"),
            "RA DEC CZ",
        ],
        "{1} {2} {3}",
    ),
}


@pytest.mark.parametrize("name", UNITS)
def test_units_are_read_from_the_header(name, tmp_path):
    table = open_survey(write(tmp_path / "in", *UNITS[name]))
    assert table.labels == list(SKY) and table.units == ["deg", "deg", "Mpc"]

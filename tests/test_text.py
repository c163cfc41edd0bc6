"""Text as people save it."""

import gzip

import numpy as np
import pytest
from support import gather_rows
from writers import BOX, IDS, MASSES, POSITIONS, text, text_rows

from mak_mpi import InputError, LinearSpectrum, read_catalog, read_linear_spectrum
from mak_mpi.io.text import file as text_file
from mak_mpi.parallel.collective import on_root

NAMES = ["id", "x", "y", "z", "mass"]


def table(separator, number="{!r}", names=NAMES):
    return [separator.join(names), *text_rows(separator, number)]


def gzipped(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


VARIANTS = {
    "commented names": lambda p: text(p, ["# made yesterday, 3 times", "# id x y z mass", *text_rows("   ")]),
    "tabs": lambda p: text(p, table("\t")),
    "byte-order mark": lambda p: text(p, table(","), "utf-8-sig"),
    "UTF-16, CRLF": lambda p: text(p, table("\t"), "utf-16", "\r\n"),
    "UTF-16 without a mark": lambda p: text(p, table(" "), "utf-16-be"),
    "CR": lambda p: text(p, table(", "), newline="\r"),
    "Latin-1 title": lambda p: text(p, ["Catalogue de Genève, run 7 of 12", "", *table(",")], "latin-1"),
    "decimal commas": lambda p: text(p, [line.replace(".", ",") for line in table(";")]),
    "decimal commas, spaces": lambda p: text(p, [line.replace(".", ",") for line in table(" ")]),
    "padded names with units": lambda p: text(
        p, table(",", names=[" ID", " X [Mpc/h] ", "Y [Mpc/h]", "Z (Mpc/h)", "Mass"])
    ),
    "empty rows": lambda p: text(p, [line for row in table(",") for line in (row, "", ",,,,", "# note")]),
    "Fortran exponents": lambda p: text(p, [line.replace("E", "D") for line in table("  ", "{:.9E}")]),
    "quoted, with words": lambda p: text(p, ['"' + line.replace(",", '","') + '","a, b"' for line in table(",")]),
    "trailing delimiters": lambda p: text(p, [line + "," for line in table(",")]),
    "a quoted comment sign": lambda p: text(p, ['"#id","x","y","z","mass"', *text_rows(",")]),
    "gzipped UTF-16": lambda p: gzipped(text(p, table(","), "utf-16")),
    "gzipped": lambda p: gzipped(text(p, table(" "))),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_file_s_result(name, comm, common_path, monkeypatch):
    monkeypatch.setattr(text_file, "BLOCK_BYTES", 1001)
    catalog = read_catalog(on_root(comm, lambda: VARIANTS[name](common_path / "a")), boxsize=BOX, mpicomm=comm)
    for values, expected in ((catalog.positions, POSITIONS), (catalog.masses, MASSES)):
        np.testing.assert_allclose(gather_rows(values, comm), expected, rtol=1e-12)
    assert np.array_equal(gather_rows(catalog.ids, comm), IDS)


@pytest.mark.parametrize("content", [b"1 2 3\n\n44 55 66\r\n7 8 9", b"\xef\xbb\xbfa\nb\n"])
def test_every_line_belongs_to_exactly_one_range(content, tmp_path, monkeypatch):
    monkeypatch.setattr(text_file, "BLOCK_BYTES", 4)
    (tmp_path / "a").write_bytes(content)
    file = text_file.TextFile(tmp_path / "a")
    for cut in range(4, len(content) + 1):
        lines = b"".join(block for span in ((0, cut), (cut, len(content))) for _, block in file.lines(*span))
        assert lines.split() == content.removeprefix(b"\xef\xbb\xbf").split()


def halo_rows(pattern, unit=1):
    return [
        pattern.format(
            n=n + 1, m=MASSES[n], x=" ".join(map(str, POSITIONS[n] * unit)), host=5 if n % 3 == 1 else "HOST"
        )
        for n in range(len(IDS))
    ]


FINDERS = {
    "Rockstar": [
        "#ID DescID Mvir X Y Z PID",
        "#a = 0.5",
        "#Om = 0.27; Ol = 0.73; h = 0.7",
        "#Box size: 50.0 Mpc/h",
        *(row.replace("HOST", "-1") for row in halo_rows("{n} -1 {m} {x} {host}")),
    ],
    "consistent-trees": [
        "#scale(0) id(1) pid(2) Mvir(3) x(4) y(5) z(6)",
        "#Omega_M = 0.27; Omega_L = 0.73; h0 = 0.7",
        "#Full box size = 50.0 Mpc/h",
        *(row.replace("HOST", "-1") for row in halo_rows("0.5 {n} {host} {m} {x}")),
    ],
    "AHF": [
        "#ID(1)\thostHalo(2)\tMvir(3)\tXc(4)\tYc(5)\tZc(6)\t",
        *(row.replace("HOST", "0").replace(" ", "\t") for row in halo_rows("{n} {host} {m} {x}", 1e3)),
    ],
}


@pytest.mark.parametrize("finder", FINDERS)
def test_halo_finders_lists(finder, tmp_path):
    catalog = read_catalog(
        text(tmp_path / "a", FINDERS[finder]), hosts_only=True, boxsize=BOX if finder == "AHF" else None
    )
    hosts = np.arange(len(IDS)) % 3 != 1
    np.testing.assert_allclose(np.c_[catalog.positions, catalog.masses], np.c_[POSITIONS, MASSES][hosts])
    assert finder in catalog.description["format"] and catalog.boxsize[0] == BOX
    if finder != "AHF":
        assert (catalog.redshift, catalog.omega_m) == (1, 0.27)


def replaced(lines, number, line):
    return [*lines[: number - 1], line, *lines[number:]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (replaced(table(" "), 280, "1 2.5 3.5 1e12"), "line 280 .* 4 columns where the others have 5"),
        (replaced(table(","), 2, "1,2.5,oops,3.5,1e12"), "line 2 .* not a number"),
        (
            replaced(table(",", names=["x", "y", "z", "m", "n"]), 40, "#VALUE!,2.5,1.5,3.5,1e12"),
            "line 40 .* not a number",
        ),
        (replaced(table(","), 77, "1,2.5,,3.5,1e12"), "line 77 "),
        (replaced(table(" "), 12, "1 2.5 nan 3.5 1e12"), "row 10 .* position"),
        (["x\ty\tz", *["1,234\t12,345\t3,000"] * 9], "decimals or thousands"),
        (["x;y;z", *["1,25;12.5;3,5"] * 9], "mixes commas"),
        (["0,1,2", "1.5,2.5,3.5"], "row or the columns' numbers"),
        (["ra,dec,redshift", "1.5,2.5,3.5"], "Use --columns"),
        (["# id x y z", *text_rows()], "does not match its 5 columns"),
        (["only words here"], "no rows of numbers"),
        (replaced(FINDERS["consistent-trees"], 9, "0.4 1 -1 1e12 1 2 3"), "merger tree"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(lines, message, comm, common_path):
    path = on_root(comm, lambda: text(common_path / "a", lines, newline="\r\n"))
    with pytest.raises(InputError, match=message):
        read_catalog(path, boxsize=BOX, mpicomm=comm)


@pytest.mark.filterwarnings("ignore:.*sigma8")
def test_linear_spectra(tmp_path):
    rows = [f"{k:.6E};{1 / k:.6E}".replace(".", ",").replace("E", "D") for k in np.geomspace(1e-3, 10, 40)]
    spectrum = read_linear_spectrum(text(tmp_path / "a", ["Linear power", "k;P", *rows], "utf-16"))
    assert spectrum(0.37) == pytest.approx(1 / 0.37, rel=1e-5)
    with pytest.raises(InputError, match=r"row 40 .* must increase"):
        read_linear_spectrum(text(tmp_path / "a", [*rows, rows[3]]))


@pytest.mark.parametrize("first_row", ["n/a,5", "0.001,", "NA,5", '0.001,"1,234.5"', "#N/A,5"])
def test_a_spectrum_s_damaged_first_row_is_no_title(first_row, tmp_path):
    k = np.geomspace(1e-3, 10, 40)
    rows = [f"{each},{power}" for each, power in zip(k, LinearSpectrum.planck15()(k), strict=True)]
    assert len(read_linear_spectrum(text(tmp_path / "a", ["sigma8,0.81", *rows])).k) == 40
    with pytest.raises(InputError, match="line 2 "):
        read_linear_spectrum(text(tmp_path / "a", ["k,P", first_row, *rows[1:]]))


def test_ahf_s_columns_in_another_order_keep_their_unit(tmp_path):
    lines = ["#Zc(8) Yc(7) Xc(6) Mvir(4) hostHalo(2)", "3000 2000 1000 1e13 0", "3100 2100 1100 1e12 7"]
    catalog = read_catalog(text(tmp_path / "a", lines), hosts_only=True, check_box=False)
    assert catalog.positions.tolist() == [[1, 2, 3]]

"""The multipoles command after a reconstruction: its checks of the files, bins of redshift, and a run's folder.

The truth is survey_power_spectrum, given the rows that NumPy selects from the files as astropy reads them.
"""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from mpi4py import MPI
from support import call
from surveys import cartesian, sky_points

import mak_mpi
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background

BOX = {"boxsize": 600, "boxcenter": (150, 0, 0), "nmesh": 12}
BOX_FLAGS = "--box 600 --boxcenter 150 0 0 --nmesh 12"
QUICK = "--bias 2 --method standard --cellsize 20"
CUT = (0.09, 0.12)
SHIFTED = "{0}/g.fits --randoms r1.fits r2.fits --shifted-randoms {0}/r1.fits {0}/r2.fits"


def catalog(count, seed):
    """Its redshifts are rounded, so that some lie on the very ends of a range."""
    ra, dec, z = sky_points(count, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, (2, count))
    return Table({"RA": ra, "DEC": dec, "Z": z.round(3), "WEIGHT": weights[0], "MINE": weights[1]})


@contextmanager
def working_in(folder):
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Catalogues, their reconstruction in `all`, and one in `cut` with a range, a cosmology and weights of its own."""
    comm = MPI.COMM_WORLD
    folder = comm.bcast(tmp_path_factory.mktemp("project") if comm.rank == 0 else None)
    if comm.rank == 0:
        for name, count, seed in (("g", 3000, 1), ("r1", 15_000, 2), ("r2", 15_000, 3)):
            catalog(count, seed).write(folder / f"{name}.fits")
    comm.Barrier()
    job = f"survey g.fits --randoms r1.fits r2.fits {QUICK}"
    with working_in(folder):
        assert call(*f"{job} -o all".split()) == 0
        assert call(*f"{job} --zrange {CUT[0]} {CUT[1]} --omega-m 0.25 --weights MINE -o cut".split()) == 0
    return folder


@pytest.fixture
def here(project, monkeypatch):
    monkeypatch.chdir(project)


@pytest.fixture
def own_copy(project, tmp_path, monkeypatch):
    """For tests on one rank that change the files. The records then know of no other place."""
    folder = tmp_path / "project"
    shutil.copytree(project, folder)
    for record in folder.glob("*/survey.json"):
        record.write_text(record.read_text().replace(str(project.resolve()), str(folder)))
    monkeypatch.chdir(folder)
    return folder


def truth(folder, zrange=(0, 1), *, run_range=(0, 1), omega_m=PLANCK15_OMEGA_M, weight="WEIGHT", randoms=("r1", "r2")):
    """After the reconstruction in `folder`, or before it if that is None."""
    distances = Distances.flat(Background(omega_m))

    def within(table, low, high):
        return (table["Z"] >= low) & (table["Z"] <= high)

    def rows(names, folder):
        originals = vstack([Table.read(f"{name}.fits") for name in names])
        originals = originals[within(originals, *run_range)]
        table = originals if folder is None else vstack([Table.read(f"{folder}/{name}.fits") for name in names])
        table = table[within(originals, *zrange)]
        return cartesian(table["RA"], table["DEC"], distances.distance(table["Z"])), np.array(table[weight])

    galaxies, galaxy_weights = rows(["g"], folder)
    originals, random_weights = rows(randoms, None)
    shifted = None if folder is None else rows(randoms, folder)[0]
    weights = {"data_weights": galaxy_weights, "randoms_weights": random_weights}
    options = weights | BOX | {"mpicomm": MPI.COMM_SELF}
    return mak_mpi.survey_power_spectrum(galaxies, originals, shifted_positions=shifted, **options)


def truth_of_cut(folder="cut", zrange=(0, 1)):
    return truth(folder, zrange, run_range=CUT, omega_m=0.25, weight="MINE")


@pytest.fixture
def multipoles(capsys):
    """Runs the command, and gives its spectrum, or None if it refuses. `said` then holds its warnings and errors."""

    def run(line, output="p.txt"):
        comm = MPI.COMM_WORLD
        capsys.readouterr()
        status = call("multipoles", *line.split(), *BOX_FLAGS.split(), "-o", output, "--overwrite", "--quiet")
        run.said = comm.bcast(" ".join(capsys.readouterr()).strip())
        assert status in (0, 2), run.said
        spectrum = None if status else mak_mpi.read_power_spectrum(output)
        comm.Barrier()
        return spectrum

    return run


def assert_same(found, expected):
    assert found is not None
    assert found.shotnoise == pytest.approx(expected.shotnoise, rel=1e-8)
    for name in ("power", "quadrupole", "hexadecapole"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7 * expected.shotnoise)


def test_a_forgotten_range_is_taken_from_the_record(comm, here, multipoles):
    expected = truth_of_cut()
    for zrange in ("", "--zrange 0.09 0.12"):
        assert_same(multipoles(f"{SHIFTED.format('cut')} --omega-m 0.25 --weights MINE {zrange}"), expected)
        assert multipoles.said == ""


def test_a_bin_has_the_rows_whose_original_redshifts_are_in_it(comm, here, multipoles):
    expected = truth("all", (0.07, 0.1))
    assert expected.power[0] != truth("all").power[0]
    out_of_order = "all/g.fits --randoms r2.fits r1.fits --shifted-randoms all/r1.fits all/r2.fits"
    for files in (out_of_order, "all"):
        assert_same(multipoles(f"{files} --zrange 0.07 0.1"), expected)
    assert_same(multipoles("cut --zrange 0.1 0.11"), truth_of_cut(zrange=(0.1, 0.11)))


def test_a_folder_knows_its_sample_from_anywhere(comm, project, here, multipoles, common_path):
    after = truth_of_cut()
    before = truth_of_cut(None)
    with working_in(common_path):
        assert_same(multipoles(f"{project / 'cut'}"), after)
        assert multipoles.said == ""
        assert_same(multipoles(f"{project / 'cut'} --before"), before)


def test_the_amplitude_is_the_same_at_every_cell(comm, here):
    shotnoises = []
    for cell in (25, 50):
        assert call(*f"multipoles g.fits --randoms r1.fits --cellsize {cell} -o {cell}.txt --overwrite".split()) == 0
        shotnoises.append(mak_mpi.read_power_spectrum(f"{cell}.txt").shotnoise)
    assert shotnoises[0] == pytest.approx(shotnoises[1], rel=1e-10)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("all/g.fits --randoms r1.fits", "there are no --shifted-randoms"),
        ("all/g.fits --randoms all/r1.fits", "is given as --randoms"),
        ("g.fits --randoms all/r1.fits", "is given as --randoms"),
        ("all/g.fits --randoms all/r1.fits --shifted-randoms r1.fits", "swapped"),
        ("all/g.fits --randoms all/r1.fits --shifted-randoms all/r1.fits", "is given as --randoms"),
        ("all/g.fits --randoms r1.fits --shifted-randoms r1.fits", "given as both"),
        ("all/g.fits --randoms r1.fits --shifted-randoms all/g.fits", "is given as --shifted-randoms"),
        ("g.fits --randoms r1.fits --shifted-randoms all/r1.fits", "galaxies that are not shifted"),
        ("cut/g.fits --randoms r1.fits --shifted-randoms all/r1.fits", "the randoms by another"),
        ("g.fits --randoms r1.fits r1.fits", "given twice"),
        (f"{SHIFTED.format('cut')} --omega-m 0.25 --zrange 0.07 0.1", "reaches beyond z = 0.09 to 0.12"),
        (f"{SHIFTED.format('cut')} --zrange 0.1 0.11", "the run's own cosmology"),
        ("all/g.fits --randoms r2.fits --shifted-randoms all/r1.fits --zrange 0.07 0.1", "not the very rows"),
        ("all --zrange 0.3 0.4", "none of the galaxies"),
        ("cut --before --zrange 0.07 0.1", "reaches beyond"),
        ("cut --omega-m 0.3", "another cosmology"),
        ("cut all", "differ in their cuts"),
        ("all all", "given twice"),
        ("all g.fits", "one kind or the other"),
        ("all --shifted-randoms all/r1.fits", "has its own shifted randoms"),
        ("all --randoms r1.fits r2.fits g.fits", "not among the randoms"),
        ("g.fits", "there are no randoms"),
        ("g.fits --randoms r1.fits --before", "--before is for a folder"),
    ],
)
def test_files_in_the_wrong_roles_are_refused(comm, here, multipoles, line, cause):
    assert multipoles(line) is None
    assert cause in multipoles.said


def test_force_goes_ahead_with_a_warning(here, multipoles):
    assert multipoles("all/g.fits --randoms all/r1.fits --force") is not None
    assert "is given as --randoms" in multipoles.said


def test_other_original_randoms_of_the_same_selection_stay_right(here, multipoles):
    """Their number cancels in the normalisation."""
    expected = truth("all", randoms=["r1"])
    assert_same(multipoles("all/g.fits --randoms r1.fits --shifted-randoms all/r1.fits"), expected)
    for originals, warning in (("r1.fits r2.fits", ""), ("r2.fits", "not the same rows")):
        found = multipoles(f"all/g.fits --randoms {originals} --shifted-randoms all/r1.fits --zrange 0 1")
        np.testing.assert_allclose(found.power, expected.power, rtol=0.01)
        assert warning in multipoles.said and bool(warning) == bool(multipoles.said)


def test_a_forgotten_cosmology_or_weight_is_warned_of_and_a_chosen_one_is_not(here, multipoles):
    assert_same(multipoles(SHIFTED.format("cut")), truth("cut", run_range=CUT))
    assert "--omega-m 0.25" in multipoles.said and "the reconstruction used MINE" in multipoles.said
    for files in (SHIFTED.format("all"), "all"):
        assert_same(multipoles(f"{files} --weights MINE"), truth("all", weight="MINE"))
        assert multipoles.said == ""


def test_originals_may_be_joined_or_in_another_format_but_not_weighted_otherwise(own_copy, multipoles):
    joined = vstack([Table.read("r1.fits"), Table.read("r2.fits")])
    np.savez("joined.npz", **{name: np.array(joined[name], float) for name in joined.colnames})
    line = "all/g.fits --randoms joined.npz --shifted-randoms all/r1.fits all/r2.fits --zrange 0.07 0.1"
    assert_same(multipoles(line), truth("all", (0.07, 0.1)))
    np.savez("joined.npz", **{name: np.array(joined[name], float) for name in ("RA", "DEC", "Z")})
    assert multipoles(line) is None and "weights differ" in multipoles.said


def test_a_range_that_was_cut_by_hand_before_the_run_is_no_bin(own_copy, multipoles):
    """The record says that all rows were used, and the originals have more, among them one that cannot be."""
    path = Path("cut/survey.json")
    record = json.loads(path.read_text())
    record["settings"]["data_reading"]["zrange"] = None
    path.write_text(json.dumps(record))
    expected = truth_of_cut()
    vstack([Table.read("r1.fits"), Table(rows=[(0, 0, -1.0, 1, 1)], names=catalog(1, 1).colnames)]).write(
        "r1.fits", overwrite=True
    )
    assert_same(multipoles(f"{SHIFTED.format('cut')} --omega-m 0.25 --weights MINE --zrange 0.09 0.12"), expected)
    assert multipoles.said == ""


def test_without_a_record_the_rows_themselves_are_checked(own_copy, multipoles):
    for folder in ("all", "cut"):
        os.remove(f"{folder}/survey.json")
    cut = f"{SHIFTED.format('cut')} --omega-m 0.25 --weights MINE"
    assert_same(multipoles(f"{cut} --zrange 0.09 0.12"), truth_of_cut())
    assert multipoles.said == ""
    assert multipoles(cut) is None and "different selections" in multipoles.said
    assert multipoles(f"{SHIFTED.format('all')} --zrange 0.07 0.1") is None and "original redshifts" in multipoles.said
    multipoles("all/g.fits --randoms all/r1.fits --shifted-randoms r1.fits")
    assert "swapped" in multipoles.said
    multipoles("g.fits --randoms r1.fits --shifted-randoms all/r1.fits")
    assert "seem not to be shifted" in multipoles.said


def as_written_by_0_2_0(folder):
    path = Path(folder, "survey.json")
    record = json.loads(path.read_text())
    del record["input_identities"]
    path.write_text(json.dumps(record))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("keeps_times", [False, True])
def test_a_folder_may_move_with_its_inputs(own_copy, multipoles, tmp_path, is_old, keeps_times):
    after = truth_of_cut()
    before = truth_of_cut(None)
    if is_old:
        as_written_by_0_2_0("cut")
    os.chdir(tmp_path)
    shutil.copytree(own_copy, "far/away", copy_function=shutil.copy2 if keeps_times else shutil.copy)
    shutil.rmtree(own_copy)
    assert_same(multipoles("far/away/cut"), after)
    assert_same(multipoles("far/away/cut --before"), before)
    assert ("kept no checksum" in multipoles.said) == (is_old and not keeps_times)

    for name in ("r1.fits", "r2.fits", "g.fits"):
        os.rename(f"far/away/{name}", f"moved-{name}")
    assert multipoles("far/away/cut") is None and "cannot find r1.fits" in multipoles.said
    if keeps_times or not is_old:
        assert_same(multipoles("far/away/cut --randoms moved-r2.fits moved-r1.fits"), after)


@pytest.mark.parametrize(
    ("is_old", "name", "column", "rows"),
    [(False, "r2", "Z", 1), (False, "g", "DEC", 1), (True, "g", "DEC", 3000), (True, "r1", "WEIGHT", 1)],
)
def test_inputs_that_have_changed_are_refused(own_copy, multipoles, is_old, name, column, rows):
    if is_old:
        as_written_by_0_2_0("all")
    with fits.open(f"{name}.fits", mode="update") as file:
        file[1].data[column][:rows] *= 1.01
    for before in ("", "--before"):
        assert multipoles(f"all {before}") is None and f"{name}.fits has changed" in multipoles.said


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (lambda: os.remove("all/survey.json"), "no finished reconstruction"),
        (lambda: os.remove("all/r2.fits"), "has lost r2.fits"),
        (lambda: Path("all/survey.checkpoint").touch(), "unfinished"),
        (lambda: Path("all/survey.json").write_text("[]"), "not a record that survey wrote"),
        (lambda: shutil.copy("cut/g.fits", "all"), "has not the rows"),
        (lambda: shutil.copy("g.fits", "all"), "from where"),
    ],
)
def test_a_folder_that_is_not_one_whole_run_is_refused(own_copy, multipoles, mishap, cause):
    mishap()
    assert multipoles("all") is None and cause in multipoles.said


def test_the_output_replaces_nothing_of_a_run(own_copy, multipoles):
    for output in ("all/survey.json", "all/displacements.h5", "all/g.fits", "g.fits", "r1.fits"):
        assert multipoles("all", output) is None and "also an input" in multipoles.said


def test_a_folder_with_a_mask_and_a_table_of_distances(tmp_path, monkeypatch, multipoles):
    """The table ends with the survey, so that shifted points lie beyond it."""
    monkeypatch.chdir(tmp_path)
    ra, dec, z = sky_points(3000, 1, ra=(0, 360), dec=(-90, 90), z=(0.01, 0.03))
    Table({"RA": ra, "DEC": dec, "Z": z}).write("g.fits")
    mask = fits.BinTableHDU(Table({"T": np.ones(48)}))
    mask.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=2, COORDSYS="C")
    mask.writeto("mask.fits")
    np.savetxt("distances.txt", np.linspace(0, 0.03, 7)[:, None] * [1, 3000])
    job = f"survey g.fits --mask mask.fits --randoms-factor 8 --distances distances.txt {QUICK} --smoothing 5 -o out"
    assert call(*job.split()) == 0

    def rows(path, original):
        table = Table.read(path)
        return cartesian(table["RA"], table["DEC"], 3000 * table["Z"])[Table.read(original)["Z"] >= 0.02]

    drawn = "out/randoms_unshifted.fits"
    shifted = rows("out/randoms_shifted.fits", drawn)
    assert np.linalg.norm(shifted, axis=1).max() > 90
    after = mak_mpi.survey_power_spectrum(
        rows("out/g.fits", "g.fits"), rows(drawn, drawn), shifted_positions=shifted, **BOX
    )
    before = mak_mpi.survey_power_spectrum(rows("g.fits", "g.fits"), rows(drawn, drawn), **BOX)
    monkeypatch.chdir("out")
    assert_same(multipoles(". --zrange 0.02 0.03"), after)
    assert_same(multipoles(". --zrange 0.02 0.03 --before"), before)

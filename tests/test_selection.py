"""Galaxies against their randoms: regions, strays, outliers, thin tails, and the test of their ratio."""

import json
import re
from contextlib import nullcontext
from functools import cache

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table, vstack
from astropy_healpix import HEALPix
from mpi4py import MPI
from support import call, gather_rows, my_share, shared_file
from surveys import cartesian, distance, positions_of, rms, sky_points

import mak_mpi
from mak_mpi import InputWarning, IterativeFFTReconstruction, MAKReconstruction
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.coverage import find_coverage
from mak_mpi.survey.selection.mismatch import mismatches
from mak_mpi.survey.selection.regions import RatioRule, find_regions

FIELD = {"ra": (100, 160), "dec": (0, 40), "z": (0.1, 0.2)}
NORTH = {"ra": (120, 200), "dec": (0, 40), "z": (0.1, 0.2)}
SOUTH = {"ra": (-30, 30), "dec": (-10, 25), "z": (0.1, 0.2)}
STANDARD = ["--bias", 2, "--method", "standard", "--cellsize", 25, "--smoothing", 25]
BINS = ["--cellsize", 40, "--kmin", 0.005, "--kmax", 0.036, "--dk", 0.015]


def table_of(count, seed, **limits):
    return Table(dict(zip(("RA", "DEC", "Z"), sky_points(count, seed, **limits), strict=True)))


def positions_in(table):
    return positions_of(*(np.asarray(table[name]) for name in ("RA", "DEC", "Z")))


def kept(table, chance, seed=0):
    return table[np.random.default_rng(seed).random(len(table)) < chance]


class Session:
    """Runs commands in one folder, on every rank."""

    def __init__(self, folder, comm, capsys):
        self.folder = folder
        self.comm = comm
        self.capsys = capsys
        self.out = self.err = ""

    def write(self, **tables):
        if self.comm.rank == 0:
            for name, table in tables.items():
                table.write(self.folder / f"{name}.fits", overwrite=True)
        self.comm.Barrier()

    def write_mask(self, completeness):
        """`completeness` is a function of RA and Dec. Returns that of the map, which has pixels."""
        pixels = HEALPix(64)
        values = completeness(*(angle.deg for angle in pixels.healpix_to_lonlat(np.arange(pixels.npix))))
        if self.comm.rank == 0:
            table = fits.BinTableHDU(Table({"T": values}))
            table.header.update(ORDERING="RING", NSIDE=64)
            table.writeto(self.folder / "mask.fits")
        self.comm.Barrier()
        return lambda table: values[pixels.lonlat_to_healpix(table["RA"] * units.deg, table["DEC"] * units.deg)]

    def run(self, line, *options):
        words = [self.folder / word if re.search(r"\.(fits|txt)$|^out", word) else word for word in line.split()]
        status = call(*words, *options, "--overwrite")
        self.out, self.err = self.comm.bcast(tuple(self.capsys.readouterr()))
        return status

    def shifts(self, line, *options):
        assert self.run(f"survey {line} -o out", *options) == 0, self.err
        with h5py.File(self.folder / "out/displacements.h5") as file:
            shifts = file["galaxies/shift"][:]
        self.comm.Barrier()
        return shifts

    def monopole(self, line, *options):
        assert self.run(f"multipoles {line} -o power.txt", *BINS, *options) == 0, self.err
        power = np.loadtxt(self.folder / "power.txt")[:, 2]
        self.comm.Barrier()
        return power

    def record(self):
        return json.loads((self.folder / "out/survey.json").read_text())


@pytest.fixture
def session(comm, common_path, capsys):
    return Session(common_path, comm, capsys)


@pytest.fixture
def alone(tmp_path, capsys):
    return Session(tmp_path, MPI.COMM_SELF, capsys)


def write_caps(session):
    """With 12 randoms per galaxy in the north, and 6 in the south."""
    session.write(
        gN=table_of(3000, 1, **NORTH),
        gS=table_of(2000, 2, **SOUTH),
        rN=table_of(36000, 3, **NORTH),
        rS=table_of(12000, 4, **SOUTH),
    )


def test_each_cap_has_its_own_ratio(session):
    """Unclustered points have no power, and shot noise alone shifts them by about 4 Mpc/h."""
    write_caps(session)
    shifts = session.shifts("gN.fits gS.fits --randoms rN.fits rS.fits", *STANDARD)
    assert rms(shifts[3000:]) < 5 and not session.err
    ratios = [float(ratio) for ratio in re.findall(r"weighted ratio ([\d.]+)", session.out)]
    assert ratios == pytest.approx([1 / 12, 1 / 6], rel=1e-3)
    assert [region["randoms_factor"] for region in session.record()["regions"]] == pytest.approx([1, 2])
    for catalogs in ("gN.fits gS.fits --randoms rN.fits rS.fits", "out"):
        assert np.abs(session.monopole(catalogs)).max() < 8000 and not session.err


def test_one_ratio_keeps_the_caps_together_and_says_that_they_differ(alone):
    write_caps(alone)
    shifts = alone.shifts("gN.fits gS.fits --randoms rN.fits rS.fits --one-ratio --force", *STANDARD)
    assert rms(shifts[3000:]) > 10 and "randoms are uneven" in alone.err
    assert alone.monopole("out --force")[0] > 1e5


def test_a_cap_without_galaxies_is_refused_or_counts_for_nothing(alone):
    write_caps(alone)
    box = ["--box", 1300, "--boxcenter", 0, 0, 100]
    expected = alone.shifts("gN.fits --randoms rN.fits", *STANDARD, *box)
    assert alone.run("survey gN.fits --randoms rN.fits rS.fits -o out", *STANDARD) == 2
    assert "footprints differ: 25.0% of the randoms" in alone.err
    forced = alone.shifts("gN.fits --randoms rN.fits rS.fits --force", *STANDARD, *box)
    np.testing.assert_allclose(forced, expected, atol=1e-6)


def test_a_checkpoint_from_before_the_caps_were_corrected_is_solved_afresh(alone):
    write_caps(alone)
    catalogs = "gN.fits gS.fits --randoms rN.fits rS.fits"
    coarse = ["--bias", 2, "--cellsize", 40, "--smoothing", 40]
    assert alone.run(f"survey {catalogs} --one-ratio --force --tol 1e-3 --max-time 0 -o out", *coarse) == 75
    assert call("survey", *(alone.folder / w if "." in w else w for w in catalogs.split()), *coarse,
                "-o", alone.folder / "out", "--resume") == 0  # fmt: skip
    assert "Solving afresh" in alone.capsys.readouterr().err
    assert alone.record()["statistics"]["rms_shift"] < 7


def test_completeness_in_both_the_mask_and_the_weights_counts_once(session):
    completeness_at = session.write_mask(
        lambda ra, dec: ((ra > 100) & (ra < 160) & (dec > 0) & (dec < 40)) * np.where(ra < 130, 1, 0.6)
    )
    galaxies = table_of(12000, 1, ra=(95, 165), dec=(-5, 45), z=(0.1, 0.2))
    galaxies = kept(galaxies, completeness_at(galaxies))
    galaxies["WEIGHT"] = 1 / completeness_at(galaxies)
    session.write(g=galaxies)
    shifts = session.shifts("g.fits --mask mask.fits --randoms-factor 6", *STANDARD)
    assert rms(shifts) < 2.5  # it is 7 if it counts twice
    assert "counted twice" in session.err and session.err.count("warning") == 1


@cache
def field():
    return table_of(20000, 5, **FIELD), table_of(110000, 6, **FIELD)


def with_weights(table, **columns):
    table = table.copy()
    for name, make in columns.items():
        table[name] = make(table)
    return table


def fkp(table):
    return np.interp(table["Z"], [0.1, 0.2], [0.25, 0.4])


def east_is_incomplete(table):
    return np.where(table["RA"] < 130, 1, 0.6)


def chequered(table):
    return np.where((table["RA"] // 4 + table["DEC"] // 4) % 2, 1, 0.5)


def counted_twice(completeness):
    def change(galaxies, randoms):
        galaxies = with_weights(kept(galaxies, completeness(galaxies)), WEIGHT=lambda t: 1 / completeness(t))
        return galaxies, kept(randoms, completeness(randoms))

    return change


def opposite_tilts(galaxies, randoms):
    is_near = galaxies["Z"] < 0.165
    return kept(galaxies, np.where(is_near == (galaxies["RA"] < 130), 1, 0.6)), randoms


FAULTS = {
    "FKP weights on the galaxies": (lambda g, r: (with_weights(g, WEIGHT_FKP=fkp), r), "galaxies' weights.*one side"),
    "a step in n(z)": (lambda g, r: (kept(g, np.where(g["Z"] < 0.17, 1, 0.77)), r), r"n\(z\) differs: at"),
    "unweighted incompleteness": (lambda g, r: (kept(g, east_is_incomplete(g)), r), "galaxies are uneven"),
    "FKP weights on the randoms": (lambda g, r: (g, with_weights(r, WEIGHT_FKP=fkp)), "randoms' weights.*one side"),
    "uneven randoms": (lambda g, r: (g, kept(r, np.where(r["DEC"] < 30, 1, 0.7))), "randoms are uneven"),
    "completeness twice": (counted_twice(east_is_incomplete), "counted twice"),
    "completeness twice, in tiles": (counted_twice(chequered), "scattered patches.*counted twice"),
    "n(z) that changes across the sky": (opposite_tilts, r"n\(z\) differs across the sky"),
}


@pytest.mark.parametrize("name", list(FAULTS)[:3])
def test_multipoles_names_the_cause(name, session):
    change, cause = FAULTS[name]
    galaxies, randoms = change(*field())
    session.write(g=galaxies, r=randoms)
    session.monopole("g.fits --randoms r.fits")
    assert re.search(cause, session.err)


def census_of(positions, weights=None):
    census = Census()
    census.add(positions, np.ones(len(positions)) if weights is None else np.asarray(weights))
    return census


def census_of_table(table):
    weights = [table[name] for name in table.colnames if name.startswith("WEIGHT")]
    return census_of(positions_in(table), *weights)


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_found_with_its_cause(name):
    change, cause = FAULTS[name]
    messages = [mismatch.message for mismatch in mismatches(*map(census_of_table, change(*field())))]
    faults = [message for message in messages if "too few randoms" not in message]
    assert len(faults) == 1 and re.search(cause, faults[0])


@pytest.mark.parametrize(
    "change",
    [
        lambda g, r: (g, r),
        lambda g, r: (with_weights(g, WEIGHT=fkp), with_weights(r, WEIGHT=fkp)),
        lambda g, r: (kept(g, chequered(g)), kept(r, chequered(r))),
        lambda g, r: (kept(g, chequered(g)), with_weights(r, WEIGHT=chequered)),
        lambda g, r: (with_weights(kept(g, chequered(g)), WEIGHT=lambda t: 1 / chequered(t)), r),
        lambda g, r: (with_weights(kept(g, 0.1 / g["Z"]), WEIGHT=lambda t: t["Z"]), r),
    ],
)
def test_selections_that_agree_pass(change):
    assert mismatches(*map(census_of_table, change(*field()))) == []


@pytest.mark.parametrize("seed", range(3))
def test_clustering_is_no_fault_though_shot_noise_cannot_explain_it(seed):
    comm = MPI.COMM_SELF
    snapshot = mak_mpi.simulate(boxsize=300, ngrid=40, seed=seed, steps=3, subsample=0.1, tracer_bias=1.8, mpicomm=comm)
    footprint = [{"ra_range": (0, 60), "dec_range": (0, 40)}, {"dec_range": (62, 90)}, {"ra_range": (330, 20)}][seed]
    depth = [0.09, 0.09, 0.05][seed]
    mock = mak_mpi.mock_survey(snapshot, zrange=(0.01, depth), seed=seed, randoms_factor=10, mpicomm=comm, **footprint)
    counts, edges = np.histogramdd(mock.data_positions, 5)
    expected = np.histogramdd(mock.randoms_positions, edges)[0] / 10
    assert np.mean((counts - expected)[expected > 5] ** 2 / expected[expected > 5]) > 3
    assert mismatches(census_of(mock.data_positions), census_of(mock.randoms_positions)) == []


def test_the_sloan_great_wall_is_no_fault(alone):
    path = shared_file("data/sdss-dr7/vollim_dr7_cbp_102709.fits")
    galaxies = fits.getdata(path)
    pixels = HEALPix(64)
    occupied = pixels.lonlat_to_healpix(*(galaxies[name].astype(float) * units.deg for name in ("ra", "dec")))
    alone.write_mask(lambda ra, dec: 1.0 * (np.bincount(occupied, minlength=pixels.npix) > 0))
    alone.shifts("--randoms-factor 6 --mask mask.fits --zrange 0.001 0.11", path, *STANDARD)
    assert not alone.err


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([((100, 130), (0, 30), 10), ((136, 160), (0, 30), 7)], [1, 10 / 7]),
        ([((100, 130), (0, 30), 10), ((132, 160), (0, 30), 8)], [1, 1.25]),
        ([((20 * step, 20 * step + 8), (0, 8), 20) for step in range(14)], [1]),
        ([((100, 130), (0, 30), 10), ((130, 160), (0, 30), 10)], [1]),
        ([((-30, 0), (0, 30), 10), ((0, 20), (0, 30), 10)], [1]),
        ([((0, 100), (70, 90), 10), ((180, 250), (70, 90), 10)], [1]),
        ([((100, 160), (0, 40), 10), ((200, 205), (0, 5), 10)], [1]),
        ([((100, 160), (0, 40), 10), ((200, 205), (0, 5), 2)], [1, 5]),
        ([((0, 40), (0, 30), 10), ((90, 120), (0, 30), 20), ((200, 220), (0, 30), 5)], [1, 0.5, 2]),
    ],
    ids=[
        "a gap",
        "a narrow gap",
        "many fields",
        "touching",
        "across RA 0",
        "at the pole",
        "an island",
        "an island that differs",
        "three",
    ],
)
def test_regions_are_the_parts_that_do_not_touch(parts, expected):
    galaxies = []
    randoms = []
    for seed, (ra, dec, factor) in enumerate(parts):
        count = round(np.ptp(ra) * np.ptp(np.sin(np.radians(dec))) * 200)
        galaxies.append(positions_in(table_of(count, seed, ra=ra, dec=dec, z=(0.1, 0.3))))
        randoms.append(positions_in(table_of(factor * count, seed + 10, ra=ra, dec=dec, z=(0.1, 0.3))))
    censuses = [census_of(np.concatenate(each)) for each in (galaxies, randoms)]
    regions = find_regions(*censuses, find_coverage(*censuses), RatioRule.BY_REGION)
    assert regions.factors == pytest.approx(expected, rel=0.01)


def test_galaxies_outside_a_mask_count_for_nothing_with_force(session):
    completeness_at = session.write_mask(lambda ra, dec: 1.0 * ((ra > 100) & (ra < 160) & (dec > 0) & (dec < 40)))
    galaxies = table_of(2000, 1, ra=(99, 220), dec=(-1, 41), z=(0.1, 0.15))
    is_inside = completeness_at(galaxies) > 0
    session.write(all=galaxies, inside=galaxies[is_inside])
    options = ["--bias", 2, "--smoothing", 30, "--nmesh", 24, "--box", 960, "--boxcenter", -200, 100, 100]
    options += ["--mask", session.folder / "mask.fits", "--randoms-factor", 8]
    expected = session.shifts("inside.fits", *options)
    np.testing.assert_allclose(session.shifts("all.fits --force", *options)[is_inside], expected, atol=0.02)
    assert "outside the mask" in session.err


@pytest.mark.parametrize(
    "has_randoms",
    [lambda t: t["RA"] < 130, lambda t: t["DEC"] < 37, lambda t: t["Z"] < 0.18, lambda t: abs(t["Z"] - 0.16) > 0.01],
    ids=["half the sky", "a rim", "the far end", "a gap"],
)
def test_galaxies_outside_the_randoms_count_for_nothing_with_force(has_randoms, alone):
    galaxies, randoms = field()
    is_inside = has_randoms(galaxies)
    alone.write(all=galaxies, inside=galaxies[is_inside], r=randoms[has_randoms(randoms)])
    options = [*STANDARD, "--box", 900, "--boxcenter", -280, 300, 180, "--growth-rate", 0.6]
    expected = alone.shifts("inside.fits --randoms r.fits", *options)
    assert not alone.err
    forced = alone.shifts("all.fits --randoms r.fits --force", *options)
    assert "no randoms" in alone.err and alone.err.count("warning") == 1
    assert rms(forced[is_inside]) == pytest.approx(rms(expected), rel=0.15)
    assert rms(forced[is_inside] - expected) < 0.5 * rms(expected)


def with_row(table, row, **values):
    table = table.copy()
    for name, value in values.items():
        table[name][row] = value
    return table


@pytest.mark.parametrize("culprit", ["g", "r"])
def test_a_far_outlier_is_named_and_stretches_no_box(culprit, session):
    tables = {"g": table_of(1000, 1), "r": table_of(8000, 2)}
    session.write(**tables | {culprit: with_row(tables[culprit], 707, Z=15)})
    assert session.run("survey g.fits --randoms r.fits -o out", *STANDARD) == 2
    assert re.search(rf"row 707 .* of \S*{culprit}.fits .* z = 15.*--zrange 0 0.12", session.err)
    assert session.err.count("error") == 1


@pytest.mark.parametrize("selection", ["--randoms r.fits", "--mask mask.fits"])
def test_a_forced_outlier_stays_where_it_is_and_changes_nothing(selection, alone):
    alone.write_mask(lambda ra, dec: 1.0 * ((np.abs(ra - 180) > 149) & (np.abs(dec) < 26)))
    galaxies = table_of(1000, 1)
    alone.write(g=with_row(galaxies, -1, Z=15), rest=galaxies[:-1], r=table_of(8000, 2))
    expected = alone.shifts(f"rest.fits {selection}", *STANDARD)
    forced = alone.shifts(f"g.fits {selection} --force", *STANDARD)
    np.testing.assert_allclose(forced, np.vstack([expected, np.zeros(3)]), atol=1e-9)
    assert Table.read(alone.folder / "out/g.fits")["Z"][-1] == pytest.approx(15)
    assert np.isfinite(alone.monopole("out")).all() and "row 999" in alone.err


def test_a_galaxy_across_the_sky_is_named(alone):
    alone.write(g=with_row(table_of(1000, 1, **FIELD), 3, RA=0, DEC=-60), r=table_of(8000, 2, **FIELD))
    assert not alone.shifts("g.fits --randoms r.fits", *STANDARD)[3].any()
    assert "row 3 " in alone.err and "RA 0, Dec -60" in alone.err


def flux_limited(count, seed):
    """The whole sky. The density falls by e every 29 Mpc/h, and the weights are FKP's."""
    table = table_of(count, seed, ra=(0, 360), dec=(-90, 90))
    table["Z"] = np.minimum(np.random.default_rng(seed + 1).gamma(3, 0.0097, count), 0.13)
    table["WEIGHT_FKP"] = 1 / (1 + 80 * np.exp(-table["Z"] / 0.0097))
    return table


def test_a_thin_tail_is_damped_by_mak_and_named_by_the_standard_method(session):
    galaxies = flux_limited(10000, 1)
    session.write(g=galaxies, r=flux_limited(80000, 3))
    coarse = ["--bias", 1.2, "--cellsize", 25, "--smoothing", 20]

    def central_flow(*options):
        shifts = session.shifts("g.fits --randoms r.fits", *coarse, *options)
        redshifts = Table.read(session.folder / "g.fits")["Z"]
        if "--zrange" in options:
            redshifts = redshifts[redshifts <= float(options[-1])]
        return rms(shifts[redshifts < 0.03])

    whole = central_flow("--method", "standard")
    zrange = re.search(r"thins out.*--zrange (\S+) ([\d.]+)", session.err).groups()
    assert "thins out" in session.record()["warnings"][0]
    cut = central_flow("--method", "standard", "--zrange", *zrange)
    assert cut < 5 < whole / 2 and not session.err
    assert central_flow("--method", "mak") < 5 and "damped" in session.out and not session.err


def test_a_sample_that_is_sparse_throughout_is_not_damped():
    galaxies, randoms = (positions_in(table_of(count, count, z=(0.3, 0.4))) for count in (1500, 15000))  # n = 5e-6
    done = MAKReconstruction(0.8, 2, cellsize=60, boxpad=1.3, data_positions=galaxies, randoms_positions=randoms)
    assert done.statistics["damped_share"] == 0


def test_python_warns_of_caps_and_keeps_its_numbers(comm):
    galaxies = np.vstack([positions_in(table_of(1500, seed, **cap)) for seed, cap in enumerate((NORTH, SOUTH))])
    randoms = np.vstack(
        [positions_in(table_of(count, count, **cap)) for count, cap in ((20000, NORTH), (10000, SOUTH))]
    )
    catalogs = {"data_positions": my_share(galaxies, comm), "randoms_positions": my_share(randoms, comm)}

    def shifts(**options):
        done = IterativeFFTReconstruction(0.7, 2, nmesh=32, mpicomm=comm, **catalogs, **options)
        return gather_rows(done.read_shifts(catalogs["data_positions"]), comm)

    def spectrum():
        return mak_mpi.survey_power_spectrum(**catalogs, nmesh=16, mpicomm=comm)

    for measure in (shifts, spectrum):
        with pytest.warns(InputWarning) if comm.rank == 0 else nullcontext() as caught:
            measure()
        if comm.rank == 0:
            assert "regions of the sky differ" in str(caught[0].message)
    assert rms(shifts(check_catalogs=False)) > 10  # as pyrecon's would be


def test_the_classes_warn_of_a_thin_tail_or_damp_it():
    galaxies, randoms = flux_limited(10000, 1), flux_limited(80000, 3)
    catalogs = {
        f"{kind}_{name}": values
        for kind, table in (("data", galaxies), ("randoms", randoms))
        for name, values in (
            ("positions", cartesian(table["RA"], table["DEC"], distance(table["Z"]))),
            ("weights", np.asarray(table["WEIGHT_FKP"])),
        )
    }
    options = {"cellsize": 25, "boxpad": 1.2, "smoothing_radius": 20, **catalogs}
    with pytest.warns(InputWarning, match=r"thins out.*limits of 0 and [12]\d0 Mpc/h"):
        standard = IterativeFFTReconstruction(0.5, 1.2, **options)
    transport = MAKReconstruction(0.5, 1.2, check_catalogs=False, **options)
    centre = catalogs["data_positions"][galaxies["Z"] < 0.03]
    assert rms(transport.read_shifts(centre)) < 4 < rms(standard.read_shifts(centre)) / 2


@pytest.mark.parametrize("factor", [1e9, 1e308])
def test_more_randoms_than_any_disk_holds_are_not_drawn(factor, alone):
    alone.write_mask(lambda ra, dec: np.ones(len(ra)))
    alone.write(g=table_of(1000, 1))
    assert alone.run("survey g.fits --mask mask.fits -o out", *STANDARD, "--randoms-factor", factor) != 0
    assert "--randoms-factor" in alone.err and "Traceback" not in alone.err


def two_depths():
    """Galaxies, randoms, and fifty strays behind the shallow half."""
    deep = {"ra": (100, 130), "dec": (0, 40), "z": (0.1, 0.2)}
    shallow = deep | {"ra": (130, 160), "z": (0.1, 0.15)}
    galaxies = vstack([table_of(4000, 1, **deep), table_of(1400, 2, **shallow)])
    randoms = vstack([table_of(40000, 3, **deep), table_of(14000, 4, **shallow)])
    return galaxies, randoms, table_of(50, 5, **shallow | {"z": (0.15, 0.17)})


def test_strays_behind_the_shallow_part_of_a_survey_count_for_nothing(session):
    galaxies, randoms, strays = two_depths()
    session.write(g=vstack([galaxies, strays]), r=randoms)
    shifts = session.shifts("g.fits --randoms r.fits --bias 2 --method standard --cellsize 20")
    assert rms(shifts[: len(galaxies)]) < 4  # it is over 20 if they count
    assert "the randoms do not reach" in session.err


def test_the_class_of_mak_drops_strays():
    galaxies, randoms, strays = map(positions_in, two_depths())
    catalogs = {"data_positions": np.vstack([galaxies, strays]), "randoms_positions": randoms}
    with pytest.warns(InputWarning, match="They count for nothing"):
        done = MAKReconstruction(0.7, 2, cellsize=20, boxpad=1.5, **catalogs)
    assert rms(done.read_shifts(galaxies)) < 4.5


def test_multipoles_leaves_out_the_strays_that_survey_left_out(session):
    galaxies, randoms = field()
    session.write(g=vstack([galaxies, table_of(1500, 7, **FIELD | {"z": (0.2, 0.21)})]), r=randoms)
    session.shifts("g.fits --randoms r.fits --force", *STANDARD)
    assert np.abs(session.monopole("out")).max() < 3000  # it is 70,000 if they count
    assert "no randoms" in session.err


@pytest.mark.parametrize("culprit", ["g", "r"])
def test_a_wild_weight_is_named(culprit, alone):
    tables = {"g": table_of(3000, 1), "r": table_of(20000, 2)}
    tables = {name: with_weights(table, WEIGHT=lambda t: np.ones(len(t))) for name, table in tables.items()}
    alone.write(**tables | {culprit: with_row(tables[culprit], 42, WEIGHT=300)})
    alone.monopole("g.fits --randoms r.fits")
    assert re.search(rf"row 42 .* of \S*{culprit}.fits has a weight of 300", alone.err)


def test_a_sparse_region_with_its_own_randoms_is_no_empty_one():
    dense = {"ra": (0, 10), "dec": (0, 10), "z": (0.1, 0.2)}
    censuses = [
        census_of(np.vstack([positions_in(table_of(count, count, **part)) for count, part in parts]))
        for parts in (((6000, dense), (1500, NORTH)), ((60000, dense), (15000, NORTH)))
    ]
    regions = find_regions(*censuses, find_coverage(*censuses), RatioRule.BY_REGION)
    assert not regions.is_bare.any() and regions.factors[0] == 1


def test_galaxies_that_fill_only_a_corner_of_the_randoms():
    galaxies, randoms = field()
    (found,) = mismatches(census_of_table(galaxies[galaxies["RA"] < 112]), census_of_table(randoms))
    assert found.is_grave and "footprints differ" in found.message and "000.00" not in found.message

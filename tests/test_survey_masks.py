"""HEALPix masks in the layouts that healpy reads."""

import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from support import call
from surveys import cartesian, sky_points

from mak_mpi.errors import InputError
from mak_mpi.survey.selection.mask import HealpixMask
from mak_mpi.survey.selection.ring_pixels import ring_directions, ring_pixels

QUICK = ["--bias", 2, "--growth-rate", 0.7, "--method", "standard", "--nmesh", 16]
GRID = HEALPix(8)
PIXELS = np.arange(GRID.npix)
CENTRES = np.column_stack(GRID.healpix_to_xyz(PIXELS))
VALUES = np.where(PIXELS % 3 == 0, 0, np.where(PIXELS < 300, 1, 0.5))
INSIDE = np.random.default_rng(0).permutation(np.flatnonzero(VALUES))
PARTIAL = {"PIXEL": INSIDE, "T": VALUES[INSIDE]}


def write_mask(path, columns, nside=8, **cards):
    """A card whose value is None is left out."""
    table = fits.table_to_hdu(Table(columns))
    cards = {"ORDERING": "RING", "NSIDE": nside} | cards
    table.header.update({keyword: value for keyword, value in cards.items() if value is not None})
    table.writeto(path)
    return path


LAYOUTS = {
    "OBJECT alone": (PARTIAL, {"OBJECT": "PARTIAL"}, ""),
    "INDXSCHM alone": ({"N": INSIDE, "T": VALUES[INSIDE]}, {"INDXSCHM": "EXPLICIT"}, ""),
    "neither keyword": (PARTIAL, {}, ""),
    "pixels last": ({"SIGNAL": VALUES[INSIDE], "HPXPIXEL": INSIDE}, {"OBJECT": "PARTIAL"}, ""),
    "a pixel twice": ({"PIXEL": np.r_[1, INSIDE], "T": np.r_[0.1, VALUES[INSIDE]]}, {"OBJECT": "PARTIAL"}, ""),
    "every pixel listed": ({"PIXEL": PIXELS, "RA": PIXELS / 800, "VALUE": VALUES}, {}, ""),
    "text first": ({"NAME": PIXELS.astype("U3"), "T": VALUES}, {}, ""),
    "a signal first": ({"T": VALUES - 0.7, "MASK": VALUES}, {}, ""),
    "counts first": ({"NSTAR": PIXELS % 7, "COMPLETENESS": VALUES}, {}, ""),
    "dust first": ({"EBV": PIXELS / 9999, "FRACGOOD": VALUES}, {}, "and not EBV"),
    "two maps": ({"T": VALUES, "MASK": VALUES > 0}, {}, "and not MASK"),
    "empty polarisation": ({"I_STOKES": VALUES, "Q_STOKES": 0 * VALUES, "U_STOKES": VALUES}, {}, ""),
    "bytes": ({"T": (200 * VALUES).astype(np.uint8)}, {}, ""),
    "null": ({"T": np.ma.masked_equal((2 * VALUES).astype(np.int32), 0)}, {}, ""),
    "BAD_DATA": ({"T": np.where(VALUES, VALUES, -99)}, {"BAD_DATA": -99.0}, ""),
    "no NSIDE": ({"T": VALUES.reshape(3, -1)}, {"NSIDE": None}, ""),
    "no ORDERING": ({"T": VALUES}, {"ORDERING": None}, "RING is assumed"),
    "unknown frame": ({"T": VALUES}, {"COORDSYS": "unknown"}, ""),
    "EQU": ({"T": VALUES}, {"COORDSYS": "EQU"}, ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_map(name, tmp_path):
    columns, cards, warning = LAYOUTS[name]
    mask = HealpixMask(write_mask(tmp_path / "mask.fits", columns, **cards))
    np.testing.assert_array_equal(mask.completeness(CENTRES), VALUES)
    assert mask.solid_angle == pytest.approx(4 * np.pi * VALUES.mean())
    said = " ".join(mask.warnings)
    assert warning in said and bool(said) == bool(warning)


def test_a_gzipped_boolean_map_in_a_second_table(tmp_path):
    with fits.open(write_mask(tmp_path / "one.fits", {"T": VALUES > 0})) as file:
        file.insert(1, fits.table_to_hdu(Table({"VERSION": [1]})))
        file.writeto(tmp_path / "two.fits")
    (tmp_path / "two.fits.gz").write_bytes(gzip.compress((tmp_path / "two.fits").read_bytes()))
    np.testing.assert_array_equal(HealpixMask(tmp_path / "two.fits.gz").completeness(CENTRES), VALUES > 0)


@pytest.mark.parametrize(("frame", "in_astropy"), [("equatorial", "icrs"), ("galactic", "galactic")])
def test_an_ecliptic_map_is_turned_to_the_galaxies_frame(frame, in_astropy, tmp_path):
    mask = HealpixMask(write_mask(tmp_path / "mask.fits", {"T": VALUES}, COORDSYS="E"), frame)
    sky = SkyCoord(*GRID.healpix_to_lonlat(PIXELS), frame="barycentricmeanecliptic").transform_to(in_astropy)
    centres = cartesian(sky.spherical.lon.deg, sky.spherical.lat.deg, np.ones(len(PIXELS)))
    np.testing.assert_array_equal(mask.completeness(centres), VALUES)
    assert mask.completeness(mask.directions(np.random.default_rng(1).random((999, 3)))).all()


@pytest.mark.parametrize("nside", [1, 4, 32])
def test_our_ring_pixels_are_the_librarys(nside):
    rng = np.random.default_rng(nside)
    points = rng.normal(size=(9999, 3))
    pixels = HEALPix(nside).xyz_to_healpix(*points.T)
    np.testing.assert_array_equal(ring_pixels(points, nside), pixels)
    offsets = rng.random((len(pixels), 2))
    theirs = np.column_stack(HEALPix(nside).healpix_to_xyz(pixels, *offsets.T))
    np.testing.assert_allclose(ring_directions(pixels, nside, offsets), theirs, atol=1e-9)


@pytest.mark.parametrize("nside", [3, 6, 7])
def test_ring_pixels_of_any_nside_are_equal_and_run_from_north_to_south(nside):
    rng = np.random.default_rng(nside)
    pixels = np.repeat(np.arange(12 * nside**2), 20)
    np.testing.assert_array_equal(
        ring_pixels(ring_directions(pixels, nside, rng.random((len(pixels), 2))), nside), pixels
    )
    heights = ring_directions(pixels, nside, np.full((len(pixels), 2), 0.5))[:, 2]
    assert np.all(np.diff(heights) <= 0) and len(np.unique(heights)) == 4 * nside - 1
    counts = np.bincount(ring_pixels(rng.normal(size=(400 * 12 * nside**2, 3)), nside))
    assert len(counts) == 12 * nside**2 and np.abs(counts - 400).max() < 90


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        ({"T": np.ones(432)}, {"NSIDE": 6, "ORDERING": "NESTED"}, "power of 2"),
        ({"T": VALUES}, {"NSIDE": 4}, "not the 192 of NSIDE 4"),
        ({"T": VALUES}, {"NSIDE": "many"}, "whole number"),
        ({"T": VALUES}, {"COORDSYS": "SUPERGALACTIC"}, "not known"),
        ({"T": VALUES - 1, "HITS": PIXELS}, {}, "negative"),
        ({"T": 0 * VALUES}, {}, "empty"),
        (PARTIAL, {"NSIDE": 4}, "lists the pixel"),
        (PARTIAL, {"NSIDE": None}, "does not state their NSIDE"),
        ({"PIXEL": INSIDE}, {"OBJECT": "PARTIAL"}, "no column of values"),
        ({"RA": VALUES, "DEC": VALUES, "Z": VALUES}, {"NSIDE": None, "ORDERING": None}, "--randoms"),
    ],
)
def test_a_faulty_mask_is_named_and_not_called_damaged(columns, cards, message, tmp_path):
    with pytest.raises(InputError, match=message) as refusal:
        HealpixMask(write_mask(tmp_path / "mask.fits", columns, **cards))
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_cut_mask_is_called_truncated(tmp_path):
    path = write_mask(tmp_path / "mask.fits", {"T": VALUES})
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(InputError, match="is truncated"):
        HealpixMask(path)


def test_a_survey_runs_with_a_partial_map_of_nside_6(comm, common_path):
    """The 12 rings from the north pole to the equator have 4 + 8 + ... + 20 + 7 x 24 = 228 pixels."""
    galaxies = common_path / "g.fits"
    mask = common_path / "mask.fits"
    if comm.rank == 0:
        Table(sky_points(1500, 1, ra=(0, 360), dec=(0, 90)), names=("RA", "DEC", "Z")).write(galaxies)
        write_mask(mask, {"PIXEL": np.arange(228), "T": np.ones(228)}, 6, OBJECT="PARTIAL", COORDSYS="EQU")
    comm.Barrier()
    assert call("survey", galaxies, "--mask", mask, "--randoms-factor", 6, *QUICK, "-o", common_path / "out") == 0
    heights = np.sin(np.radians(Table.read(common_path / "out/randoms_unshifted.fits")["DEC"]))
    assert heights.min() > -1 / 9 and np.mean(heights > 0.5) == pytest.approx(108 / 228, abs=0.02)


def test_a_mask_is_known_for_one(comm, common_path, capsys):
    mask = common_path / "mask.fits"
    if comm.rank == 0:
        write_mask(mask, {"T": VALUES.reshape(3, -1)}, COORDSYS="unknown")
    comm.Barrier()
    assert call("info", mask) == 0
    assert call("multipoles", mask, "--randoms", mask, "-o", common_path / "power.txt") == 2
    printed = capsys.readouterr()
    if comm.rank == 0:
        assert "a mask" in printed.out and "512 of 768" in printed.out
        assert "is a HEALPix map, and not a catalogue" in printed.err

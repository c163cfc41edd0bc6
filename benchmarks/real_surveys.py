"""Two real surveys: the SDSS's DR7 with a footprint made from its galaxies, and 2MRS against Cosmicflows-3.

python benchmarks/real_surveys.py DATA_FOLDER OUTPUT_FOLDER [sdss] [2mrs]

DATA_FOLDER holds sdss-dr7/ and 2mrs-cf3/, whose sources docs/survey-results.md names.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from astropy.io import fits
from astropy_healpix import HEALPix

from mak_mpi.cli.main import main as mak_mpi_command
from mak_mpi.cosmology.distances import LIGHT_SPEED, Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.points.sky import to_cartesian

METHODS = ("mak", "standard")
# The Sun's motion through the microwave background, in Galactic coordinates and km/s.
SOLAR_MOTION = to_cartesian(np.array([264.021]), np.array([48.253]), 369.82)[0]
CZ_RANGE = (300.0, 15000.0)  # km/s, of the galaxies that are reconstructed
NEAREST_CZ = 1000.0  # km/s, of the groups that are compared
FARTHEST_CZ = 10000.0
NEARBY_CZ = 4000.0  # where the distances' errors are smaller than the velocities
LARGEST_MODULUS_ERROR = 0.2  # magnitudes
CF3_H = 0.75  # the h of Cosmicflows-3's distances
VELOCITY_DISPERSION = 250  # km/s, which is added to each group's error for its weight
FITTED_PARAMETERS = 5  # the slope, a uniform flow and the Hubble constant
# 2MRS leaves out the Galactic plane up to these latitudes, in degrees.
PLANE_LATITUDE = 5
BULGE_LATITUDE = 8
BULGE_LONGITUDE = 30
# Chosen beforehand: Planck 2015's growth rate today, and a usual bias for these galaxies.
GROWTH_RATE = 0.52
BIAS = 1.2
SMOOTHING = 5.0  # Mpc/h


class Groups(NamedTuple):
    """Groups of galaxies with measured distances. Angles are Galactic and in degrees, and the rest is in km/s."""

    longitude: np.ndarray
    latitude: np.ndarray
    cz: np.ndarray
    velocity: np.ndarray
    error: np.ndarray

    def where(self, kept: np.ndarray) -> "Groups":
        return Groups(*(column[kept] for column in self))


def run(*arguments: object) -> None:
    status = mak_mpi_command([*map(str, arguments), "--overwrite", "-q"])
    if status != 0:
        raise SystemExit(f"failed: {arguments}")


def write_mask(path: Path, values: np.ndarray, frame: str) -> None:
    table = fits.BinTableHDU.from_columns([fits.Column("MASK", "E", array=values)])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS=frame)
    table.writeto(path, overwrite=True)


def sdss(data: Path, output: Path) -> None:
    path = data / "sdss-dr7" / "vollim_dr7_cbp_102709.fits"
    galaxies = fits.getdata(path)
    directions = to_cartesian(galaxies["ra"].astype(float), galaxies["dec"].astype(float), 1.0)
    pixels = HEALPix(64)
    galaxies_per_pixel = np.bincount(pixels.xyz_to_healpix(*directions.T), minlength=pixels.npix)
    mask = output / "sdss-mask.fits"
    write_mask(mask, galaxies_per_pixel > 0, "C")
    for method in METHODS:
        folder = output / f"sdss-{method}"
        run("survey", path, "--mask", mask, "--bias", 1.2, "--zrange", 0.001, 0.11, "--method", method, "-o", folder)
        record = json.loads((folder / "survey.json").read_text())
        count = record["galaxies"][0]["rows_used"]
        shift = record["statistics"]["rms_shift"]
        seconds = sum(record["timings"].values())
        print(f"SDSS DR7, {method}: {count} galaxies, rms shift {shift:.2f}, {seconds:.0f} s")


def in_cmb_frame(latitude: np.ndarray, longitude: np.ndarray, cz: np.ndarray) -> np.ndarray:
    return cz + to_cartesian(longitude, latitude, 1.0) @ SOLAR_MOTION


def measured_groups(path: Path) -> Groups:
    """The well-measured ones, with v = cz / (1 + z) ln(expected / measured distance).

    That is linear in the distance modulus, so its errors are Gaussian if the modulus's are.
    """
    latitude, longitude, cz, modulus, modulus_error = np.loadtxt(path, usecols=range(2, 7), unpack=True)
    cz = in_cmb_frame(latitude, longitude, cz)
    kept = (modulus_error <= LARGEST_MODULUS_ERROR) & (cz > NEAREST_CZ) & (cz < FARTHEST_CZ)
    cz = cz[kept]
    z = cz / LIGHT_SPEED
    expected = 100 * Distances.flat(Background()).distance(z) * (1 + z)  # H0 times the luminosity distance
    measured = 100 * CF3_H * 10 ** (modulus[kept] / 5 - 5)
    velocity = cz / (1 + z) * np.log(expected / measured)
    error = cz * modulus_error[kept] * np.log(10) / 5
    return Groups(longitude[kept], latitude[kept], cz, velocity, error)


def without_outer_flow(velocity: np.ndarray, groups: Groups, weights: np.ndarray) -> np.ndarray:
    """What is left after fitting a uniform flow from outside the survey, and another Hubble constant."""
    terms = np.column_stack([to_cartesian(groups.longitude, groups.latitude, 1.0), groups.cz])
    coefficients, *_ = np.linalg.lstsq(terms * weights[:, None], velocity * weights, rcond=None)
    return velocity - terms @ coefficients


def compare(title: str, predicted: np.ndarray, groups: Groups) -> None:
    """The weighted regression of the measured velocities on the predicted ones."""
    weights = 1 / np.hypot(groups.error, VELOCITY_DISPERSION)
    x = without_outer_flow(predicted, groups, weights)
    y = without_outer_flow(groups.velocity, groups, weights)
    (x_variance, covariance), (_, y_variance) = np.cov(x, y, aweights=weights**2)
    slope = covariance / x_variance
    slope_error = np.sqrt((y_variance / x_variance - slope**2) / (len(x) - FITTED_PARAMETERS))
    correlation = covariance / np.sqrt(x_variance * y_variance)
    plain_correlation = np.corrcoef(predicted, groups.velocity)[0, 1]
    scatter = np.sqrt(y_variance * (1 - correlation**2))
    print(
        f"2MRS, {title}: {len(x)} groups, correlation {correlation:.2f} (unweighted and with nothing fitted, "
        f"{plain_correlation:.2f}), slope {slope:.2f} +- {slope_error:.2f}, "
        f"scatter {scatter:.0f} km/s, from {np.sqrt(y_variance):.0f}; median error {np.median(groups.error):.0f}"
    )


def write_catalog(path: Path, longitude: np.ndarray, latitude: np.ndarray, cz: np.ndarray, weight: float) -> None:
    np.savetxt(path, np.column_stack([longitude, latitude, cz, np.full(len(cz), weight)]), header="glon glat cz weight")


def write_two_mrs_mask(path: Path) -> None:
    pixels = HEALPix(128)
    longitude, latitude = pixels.healpix_to_lonlat(np.arange(pixels.npix))
    from_centre = np.minimum(longitude.deg, 360 - longitude.deg)
    lowest_latitude = np.where(from_centre < BULGE_LONGITUDE, BULGE_LATITUDE, PLANE_LATITUDE)
    write_mask(path, np.abs(latitude.deg) > lowest_latitude, "G")


def two_mrs(data: Path, output: Path) -> None:
    source = data / "2mrs-cf3"
    galaxies_file = output / "2mrs.txt"
    groups_file = output / "cf3.txt"
    mask = output / "2mrs-mask.fits"
    # These columns put each galaxy at its group.
    latitude, longitude, cz = np.loadtxt(source / "2MRS_group_member_catalog.dat", usecols=(7, 8, 9), unpack=True)
    write_catalog(galaxies_file, longitude, latitude, in_cmb_frame(latitude, longitude, cz), weight=1)
    # Rows of no weight add no mass, but get a velocity like any other.
    groups = measured_groups(source / "CF3_group_catalog.dat")
    write_catalog(groups_file, groups.longitude, groups.latitude, groups.cz, weight=0)
    write_two_mrs_mask(mask)

    for method in METHODS:
        folder = output / f"2mrs-{method}"
        options = ["--bias", BIAS, "--growth-rate", GROWTH_RATE, "--smoothing", SMOOTHING, "--method", method]
        options += ["--zrange", *np.divide(CZ_RANGE, LIGHT_SPEED), "--velocities", "--mask", mask]
        run("survey", galaxies_file, groups_file, *options, "-o", folder)
        with h5py.File(folder / "displacements.h5") as file:
            is_group = file["galaxies/file"][:] == 1
            predicted = file["galaxies/radial_velocity"][:][is_group]
        for limit in (NEARBY_CZ, FARTHEST_CZ):
            near = groups.cz < limit
            compare(f"{method}, cz < {limit:.0f}", predicted[near], groups.where(near))


def main() -> None:
    surveys = {"sdss": sdss, "2mrs": two_mrs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("output", type=Path, metavar="OUTPUT_FOLDER")
    parser.add_argument("surveys", nargs="*", default=list(surveys), help="sdss, 2mrs or both (default: both)")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.surveys:
        surveys[name](arguments.data, arguments.output)


if __name__ == "__main__":
    main()

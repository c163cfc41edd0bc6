"""Two real surveys: the SDSS's DR7 with a footprint made from its galaxies, and 2MRS against Cosmicflows-3.

python benchmarks/real_surveys.py DATA_FOLDER OUTPUT_FOLDER [sdss] [2mrs]

DATA_FOLDER holds sdss-dr7/ and 2mrs-cf3/, whose sources docs/survey-results.md names.
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits
from astropy_healpix import HEALPix

from mak_mpi.cli.main import main
from mak_mpi.cosmology.distances import LIGHT_SPEED, Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.points.sky import to_cartesian

METHODS = ("mak", "standard")
# The Sun's motion through the microwave background, in Galactic coordinates and km/s.
SOLAR_MOTION = to_cartesian(np.array([264.021]), np.array([48.253]), 369.82)[0]
CZ_RANGE, COMPARED_CZ = (300.0, 15000.0), (1000.0, 10000.0)  # km/s
NEARBY_CZ = 4000.0  # where the distances' errors are smaller than the velocities
LARGEST_MODULUS_ERROR, CF3_H = 0.2, 0.75
# Chosen beforehand: Planck 2015's growth rate today, and a usual bias for these galaxies.
GROWTH_RATE, BIAS, SMOOTHING = 0.52, 1.2, 5.0


def run(*arguments: object) -> None:
    if main([*map(str, arguments), "--overwrite", "-q"]):
        raise SystemExit(f"failed: {arguments}")


def write_mask(path: Path, values: np.ndarray, frame: str) -> None:
    table = fits.BinTableHDU.from_columns([fits.Column("MASK", "E", array=values)])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS=frame)
    table.writeto(path, overwrite=True)


def sdss(data: Path, output: Path) -> None:
    path, pixels = data / "sdss-dr7" / "vollim_dr7_cbp_102709.fits", HEALPix(64)
    galaxies = fits.getdata(path)
    directions = to_cartesian(galaxies["ra"].astype(float), galaxies["dec"].astype(float), 1.0)
    write_mask(output / "sdss-mask.fits", np.bincount(pixels.xyz_to_healpix(*directions.T), None, pixels.npix) > 0, "C")
    for method in METHODS:
        folder = output / f"sdss-{method}"
        options = ["--bias", 1.2, "--zrange", 0.001, 0.11, "--method", method]
        run("survey", path, "--mask", output / "sdss-mask.fits", *options, "-o", folder)
        record = json.loads((folder / "survey.json").read_text())
        shift, seconds = record["statistics"]["rms_shift"], sum(record["timings"].values())
        print(
            f"SDSS DR7, {method}: {record['galaxies'][0]['rows_used']} galaxies, rms shift {shift:.2f}, {seconds:.0f} s"
        )


def in_cmb_frame(latitude: np.ndarray, longitude: np.ndarray, cz: np.ndarray) -> np.ndarray:
    return cz + to_cartesian(longitude, latitude, 1.0) @ SOLAR_MOTION


def measured_velocities(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the well-measured groups: l, b and cz; the velocity, which is linear in the modulus; and its error."""
    latitude, longitude, cz, modulus, error = np.loadtxt(path, usecols=range(2, 7), unpack=True)
    cz = in_cmb_frame(latitude, longitude, cz)
    kept = (error <= LARGEST_MODULUS_ERROR) & (COMPARED_CZ[0] < cz) & (cz < COMPARED_CZ[1])
    z = cz[kept] / LIGHT_SPEED
    expected = 100 * Distances.flat(Background()).distance(z) * (1 + z)  # H0 times the luminosity distance
    measured = 100 * CF3_H * 10 ** (modulus[kept] / 5 - 5)
    velocity = cz[kept] / (1 + z) * np.log(expected / measured)
    return np.column_stack([longitude, latitude, cz])[kept], velocity, cz[kept] * error[kept] * np.log(10) / 5


def compare(method: str, predicted: np.ndarray, groups: np.ndarray, velocity: np.ndarray, error: np.ndarray) -> None:
    """The fit allows for a uniform flow from outside the survey, and for another Hubble constant."""
    nuisance = np.column_stack([to_cartesian(groups[:, 0], groups[:, 1], 1.0), groups[:, 2]])
    weights = 1 / np.hypot(error, 250)[:, None]

    def residual(values: np.ndarray) -> np.ndarray:
        return values - nuisance @ np.linalg.lstsq(nuisance * weights, values * weights[:, 0], rcond=None)[0]

    x, y = residual(predicted), residual(velocity)
    covariance = np.cov(x, y, aweights=weights[:, 0] ** 2)
    slope, correlation = covariance[0, 1] / covariance[0, 0], covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    slope_error = np.sqrt((covariance[1, 1] / covariance[0, 0] - slope**2) / (len(x) - 5))
    scatter, before = np.sqrt(covariance[1, 1] * (1 - correlation**2)), np.sqrt(covariance[1, 1])
    print(
        f"2MRS, {method}: {len(x)} groups, correlation {correlation:.2f} (unweighted and with nothing fitted, "
        f"{np.corrcoef(predicted, velocity)[0, 1]:.2f}), slope {slope:.2f} +- {slope_error:.2f}, "
        f"scatter {scatter:.0f} km/s, from {before:.0f}; median error {np.median(error):.0f}"
    )


def two_mrs(data: Path, output: Path) -> None:
    source, pixels = data / "2mrs-cf3", HEALPix(128)
    latitude, longitude, cz = np.loadtxt(source / "2MRS_group_member_catalog.dat", usecols=(7, 8, 9), unpack=True)
    galaxies = np.column_stack([longitude, latitude, in_cmb_frame(latitude, longitude, cz)])  # at their groups
    groups, velocity, error = measured_velocities(source / "CF3_group_catalog.dat")
    # Rows of no weight add no mass, but get a velocity like any other.
    for name, rows, weight in (("2mrs.txt", galaxies, 1), ("cf3.txt", groups, 0)):
        np.savetxt(output / name, np.column_stack([rows, np.full(len(rows), weight)]), header="glon glat cz weight")
    around, up = (angle.deg for angle in pixels.healpix_to_lonlat(np.arange(pixels.npix)))
    write_mask(output / "2mrs-mask.fits", np.abs(up) > np.where(np.minimum(around, 360 - around) < 30, 8, 5), "G")
    for method in METHODS:
        folder = output / f"2mrs-{method}"
        options = ["--bias", BIAS, "--growth-rate", GROWTH_RATE, "--smoothing", SMOOTHING, "--method", method]
        options += ["--zrange", *np.divide(CZ_RANGE, LIGHT_SPEED), "--velocities", "--mask", output / "2mrs-mask.fits"]
        run("survey", output / "2mrs.txt", output / "cf3.txt", *options, "-o", folder)
        with h5py.File(folder / "displacements.h5") as file:
            predicted = file["galaxies/radial_velocity"][:][file["galaxies/file"][:] == 1]
        for limit in (NEARBY_CZ, COMPARED_CZ[1]):
            near = groups[:, 2] < limit
            compare(f"{method}, cz < {limit:.0f}", predicted[near], groups[near], velocity[near], error[near])


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[3:] or ("sdss", "2mrs"):
        {"sdss": sdss, "2mrs": two_mrs}[part](Path(sys.argv[1]), Path(sys.argv[2]))

"""The check of galaxies against randoms: its false alarms on clean mocks, and the smallest step that it catches.

python benchmarks/selection.py alarms FOLDER [--first-seed 5000]
python benchmarks/selection.py step [--first-seed 6000]

`alarms` cuts five surveys from each of ten simulations, and runs `survey` and then `multipoles` on each. It keeps each
survey's result in FOLDER, so it can resume.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy_healpix import HEALPix

import mak_mpi
from mak_mpi.cli.main import main as mak_mpi_command
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.mismatch import mismatches

DISTANCES = Distances.flat(Background())
# The side in Mpc/h, the redshift, the bias and the share of the particles that are kept as galaxies.
SIMULATIONS = [
    (200, 0.0, 1.0, 0.15),
    (300, 0.0, 1.5, 0.1),
    (400, 0.1, 0.8, 0.15),
    (500, 0.1, 2.0, 0.05),
    (700, 0.2, 1.3, 0.15),
    (900, 0.3, 2.5, 0.05),
    (1200, 0.4, 2.0, 0.1),
    (1600, 0.5, 1.2, 0.15),
    (2000, 0.7, 2.2, 0.15),
    (2600, 1.0, 3.0, 0.1),
]
NGRID = 96
SHAPES = ("wedge", "stripe", "two caps with holes", "whole sky", "polar cap")
NSIDE = 64
ROW = np.dtype([(name, "f8") for name in ("x", "y", "z", "weight_fkp")])

CMASS_GALAXIES = 570_000
CMASS_BIAS = 2.0
CMASS_SURVEY: dict[str, Any] = {
    "zrange": (0.43, 0.7),
    "ra_range": (120, 240),
    "dec_range": (-3, 66),
}  # 6,600 square degrees
CMASS_BOX = (1700, 3200, 1800)
CMASS_NGRID = (180, 336, 192)
CMASS_MOCKS = 3
STEPS = np.arange(0.02, 0.31, 0.01)


def write_two_caps(path: Path, rng: np.random.Generator) -> None:
    pixels = HEALPix(NSIDE)
    directions = np.column_stack(pixels.healpix_to_xyz(np.arange(pixels.npix)))
    axis = directions[rng.integers(pixels.npix)]
    completeness = ((directions @ axis > 0.6) | (directions @ axis < -0.8)) * rng.uniform(0.8, 1, pixels.npix)
    for hole in directions[rng.integers(pixels.npix, size=200)]:
        completeness[directions @ hole > np.cos(np.radians(rng.uniform(1, 3)))] = 0
    table = fits.BinTableHDU.from_columns([fits.Column("MASK", "E", array=completeness)])
    table.header.update(ORDERING="RING", COORDSYS="C")
    table.writeto(path, overwrite=True)


def footprint_and_depth(shape: str, side: float, rng: np.random.Generator, folder: Path) -> tuple[dict, float]:
    """Options of `mock_survey`, and the greatest distance at which the survey still fits in the box."""
    west = rng.uniform(0, 360)
    if shape == "wedge":
        south = rng.uniform(-40, 10)
        return {"ra_range": (west, west + rng.uniform(15, 50)), "dec_range": (south, south + 30)}, 0.9 * side
    if shape == "stripe":
        # Not on the equator, where it would see single planes of the simulation's lattice.
        return {"ra_range": (west, west + 55), "dec_range": (20, 20 + rng.uniform(2, 8))}, 0.9 * side
    if shape == "polar cap":
        return {"dec_range": (rng.uniform(60, 75), 90)}, 0.9 * side
    if shape == "whole sky":
        return {}, 0.48 * side
    write_two_caps(folder / "mask.fits", rng)
    return {"mask": folder / "mask.fits"}, 0.48 * side


def write_mock(snapshot: mak_mpi.Snapshot, shape: str, seed: int, folder: Path) -> str:
    """Write galaxies.npy and randoms.npy, and describe them."""
    rng = np.random.default_rng(seed)
    side = float(snapshot.boxsize[0])
    options, far = footprint_and_depth(shape, side, rng, folder)
    redshifts = DISTANCES.redshift(np.linspace(rng.choice([0.02, 0.3, 0.6]), 1, 50) * far)
    peak_density = len(snapshot.ids) / side**3 * rng.choice([1, 1, 0.3])
    densities = peak_density * np.exp(-np.linspace(0, rng.choice([0, 1, 2]), len(redshifts)))
    np.savetxt(folder / "nz.txt", np.column_stack([redshifts, densities]))
    mock = mak_mpi.mock_survey(
        snapshot,
        zrange=(redshifts[0], redshifts[-1]),
        seed=seed,
        nz=folder / "nz.txt",
        observer=rng.uniform(0, side, 3),
        randoms_factor=rng.choice([10, 20]),
        **options,
    )
    catalogs = {"galaxies": (mock.data_positions, mock.data_weights)}
    catalogs["randoms"] = (mock.randoms_positions, mock.randoms_weights)
    for name, (positions, weights) in catalogs.items():
        np.save(folder / f"{name}.npy", np.ascontiguousarray(np.column_stack([positions, weights])).view(ROW)[:, 0])
    return f"{shape}, {len(mock.ids)} galaxies at z = {redshifts[0]:.2f} to {redshifts[-1]:.2f}"


def complaints(*arguments: object) -> list[str]:
    """The warnings and errors of a command."""
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mak_mpi_command([*map(str, arguments), "--overwrite", "-q"])
    return printed.getvalue().splitlines()


def results_of_simulation(number: int, first_seed: int) -> Iterator[dict]:
    side, redshift, bias, share = SIMULATIONS[number]
    seed = first_seed + number * len(SHAPES)
    snapshot = mak_mpi.simulate(
        boxsize=side, ngrid=NGRID, seed=seed, redshift=redshift, steps=5, subsample=share, tracer_bias=bias
    )
    cell = ["--cellsize", max(8, side / 50)]
    for offset, shape in enumerate(SHAPES):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            description = write_mock(snapshot, shape, seed + offset, folder)
            catalogs = [folder / "galaxies.npy", "--randoms", folder / "randoms.npy"]
            convention = ("recsym", "reciso")[(number + offset) % 2]
            method = ["--method", "standard", "--convention", convention, "--bias", bias]
            found = complaints("survey", *catalogs, *method, *cell, "-o", folder / "out")
            found += complaints("multipoles", folder / "out", *cell, "-o", folder / "power.txt")
        yield {"survey": f"bias {bias}, {description}", "complaints": found}


def alarms(folder: Path, first_seed: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    results = []
    for number in range(len(SIMULATIONS)):
        kept = folder / f"{first_seed}-{number}.json"
        if not kept.exists():
            kept.write_text(json.dumps(list(results_of_simulation(number, first_seed))))
        for result in json.loads(kept.read_text()):
            print(result["survey"], *result["complaints"], sep="\n    ", flush=True)
            results.append(result)
    print(f"{sum(bool(result['complaints']) for result in results)} of {len(results)} surveys drew a complaint")


def census_of(positions: np.ndarray, weights: np.ndarray) -> Census:
    census = Census()
    census.add(positions, weights)
    return census


def smallest_step(mock: mak_mpi.MockSurvey, randoms: Census, is_thinned: np.ndarray, seed: int) -> float:
    """The least share of these galaxies whose loss is caught, as is that of every larger share."""
    draws = np.random.default_rng(seed).random(len(is_thinned))
    caught = np.nan
    for step in STEPS[::-1]:
        is_kept = ~is_thinned | (draws > step)
        if not mismatches(census_of(mock.data_positions[is_kept], mock.data_weights[is_kept]), randoms):
            break
        caught = step
    return caught


def step(first_seed: int) -> None:
    """Each half of the survey in turn loses galaxies."""
    near, far = DISTANCES.distance(np.array(CMASS_SURVEY["zrange"]))
    solid_angle = np.radians(np.ptp(CMASS_SURVEY["ra_range"])) * np.ptp(np.sin(np.radians(CMASS_SURVEY["dec_range"])))
    density = CMASS_GALAXIES / (solid_angle * (far**3 - near**3) / 3)
    share = 1.02 * density * np.prod(CMASS_BOX) / np.prod(CMASS_NGRID)
    for seed in range(first_seed, first_seed + CMASS_MOCKS):
        snapshot = mak_mpi.simulate(
            boxsize=CMASS_BOX,
            ngrid=CMASS_NGRID,
            seed=seed,
            redshift=0.55,
            steps=2,
            subsample=share,
            tracer_bias=CMASS_BIAS,
            force_mesh_factor=1,
        )
        mock = mak_mpi.mock_survey(snapshot, seed=seed, density=density, randoms_factor=10, **CMASS_SURVEY)
        randoms = census_of(mock.randoms_positions, mock.randoms_weights)
        distance = np.linalg.norm(mock.data_positions, axis=1)
        is_far = distance > np.median(distance)
        is_east = mock.data_positions[:, 1] < 0
        halves = {"near": ~is_far, "far": is_far, "east": is_east, "west": ~is_east}
        steps = [f"{name} {smallest_step(mock, randoms, half, seed):.0%}" for name, half in halves.items()]
        print(f"{len(mock.ids)} galaxies: {', '.join(steps)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measurement", choices=("alarms", "step"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path("selection-results"))
    parser.add_argument("--first-seed", type=int, help="default: 5000 for alarms, and 6000 for step")
    arguments = parser.parse_args()
    if arguments.measurement == "alarms":
        alarms(arguments.folder, arguments.first_seed or 5000)
    else:
        step(arguments.first_seed or 6000)


if __name__ == "__main__":
    main()

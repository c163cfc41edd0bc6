"""Makes the inputs of survey_files.py: FITS catalogues with the columns of DESI's clustering catalogues.

python benchmarks/survey_catalogs.py {cmass,small} GALAXIES.npy GALAXIES.fits ROWS RANDOMS.fits [RANDOMS.fits ...]

The galaxies are those of survey_inputs.py. Each file of randoms has ROWS rows of 105 bytes. As in DESI's, the angles
are uniform in the footprint, and each random has the redshift and the weights of some galaxy.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from survey_inputs import MOCKS, Footprint

from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.points.sky import to_sky

ROW = np.dtype(
    [
        ("TARGETID", ">i8"),
        ("RA", ">f8"),
        ("DEC", ">f8"),
        ("NTILE", ">i8"),
        ("PHOTSYS", "S1"),
        ("FRAC_TLOBS_TILES", ">f8"),
        ("Z", ">f8"),
        ("WEIGHT", ">f8"),
        ("WEIGHT_SYS", ">f8"),
        ("WEIGHT_COMP", ">f8"),
        ("WEIGHT_ZFAIL", ">f8"),
        ("TARGETID_DATA", ">i8"),
        ("NX", ">f8"),
        ("WEIGHT_FKP", ">f8"),
    ]
)
WEIGHT_SCATTER = 0.02
FKP_POWER = 1e4  # (Mpc/h)^3
BATCH_ROWS = 1 << 19
RECORD_BYTES = 2880


def galaxy_rows(points: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    rows: np.ndarray = np.ones(len(points), ROW)
    rows["RA"], rows["DEC"], distance = to_sky(points[:, :3])
    rows["Z"] = Distances.flat(Background(PLANCK15_OMEGA_M)).redshift(distance)
    rows["TARGETID"] = np.arange(len(rows))
    rows["TARGETID_DATA"] = rows["TARGETID"]
    rows["PHOTSYS"] = b"N"
    rows["WEIGHT_SYS"] = rng.normal(1, WEIGHT_SCATTER, len(rows))
    rows["WEIGHT_ZFAIL"] = rng.normal(1, WEIGHT_SCATTER, len(rows))
    rows["WEIGHT"] = rows["WEIGHT_SYS"] * rows["WEIGHT_ZFAIL"]
    rows["WEIGHT_FKP"] = points[:, 3]
    rows["NX"] = (1 / points[:, 3] - 1) / FKP_POWER
    return rows


def random_rows(galaxies: np.ndarray, footprint: Footprint, count: int, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    south, north = np.sin(np.radians(footprint.dec_range))
    whole_rows = galaxies.view(f"V{ROW.itemsize}")
    for start in range(0, count, BATCH_ROWS):
        size = min(BATCH_ROWS, count - start)
        rows = whole_rows.take(rng.integers(len(galaxies), size=size)).view(ROW)
        rows["TARGETID"] = seed * count + start + np.arange(size)
        rows["RA"] = rng.uniform(*footprint.ra_range, size)
        rows["DEC"] = np.degrees(np.arcsin(rng.uniform(south, north, size)))
        yield rows


def write_table(path: Path, batches: Iterable[np.ndarray], count: int) -> None:
    header = fits.BinTableHDU(np.empty(0, ROW), name="LSS").header
    header["NAXIS2"] = count
    partial = path.with_suffix(".partial")
    with open(partial, "wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for rows in batches:
            file.write(rows.view(np.uint8).data)
        file.write(bytes(-file.tell() % RECORD_BYTES))
    partial.rename(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mock", choices=MOCKS)
    parser.add_argument("points", type=Path)
    parser.add_argument("galaxies", type=Path)
    parser.add_argument("rows", type=int)
    parser.add_argument("randoms", type=Path, nargs="+")
    arguments = parser.parse_args()
    galaxies = galaxy_rows(np.load(arguments.points))
    write_table(arguments.galaxies, [galaxies], len(galaxies))
    for seed, path in enumerate(arguments.randoms, start=1):
        write_table(path, random_rows(galaxies, MOCKS[arguments.mock], arguments.rows, seed), arguments.rows)


if __name__ == "__main__":
    main()

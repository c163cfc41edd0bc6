"""Seeded random surveys on 1 to 13 ranks. Each is compared with one rank, and read back by other libraries.

python tests/soak_surveys.py [--first SEED] [--jobs N]

A seed alone decides its job, so `--first SEED --jobs 1` repeats a failure.
"""

import io
import json
import os
import re
import shutil
from contextlib import redirect_stderr
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from astropy.table import vstack
from random_surveys import RandomSurvey, SurveyKind, positions_in, redshift_at
from soaking import Soak, sleep_until_all_arrive
from support import call
from surveys import rms
from table_files import FORMATS, format_of

# Every warning that a job may print: a pattern, and whether this job deserves it. Any other warning fails the job.
DESERVED_WARNINGS = {
    "too few randoms": lambda job: not job.kind.has_mask and min(job.kind.randoms_factors) < 5,
    "thins out": lambda job: job.method == "standard" and job.kind.profile != "flat",
}
# In Mpc/h, between any two runs of a job. MAK's volumes are right to TOLERANCE.
AGREEMENT = {"standard": 1e-6, "mak": 1e-3}
LOOSE_AGREEMENT = 0.05  # of the rms, since the rank count changes the path to a loose solution
TOLERANCE = 1e-6
GEOMETRY_ERROR = 2e-3  # Mpc/h, of the tests' own table of distances
TWINS = 5  # randoms that sit on galaxies, and so must be shifted as those are
NOISE_MARGIN = 4  # over the rms displacement of an even, endless survey, since edges and thin tails add to it
COORDINATES = ("RA", "DEC", "Z")
STOPPED = 75


def _in_files(table, stem, rng):
    """By each file's name. Every file has its own format."""
    shares = np.cumsum(rng.uniform(1, 4, rng.choice([1, 1, 2, 3])))
    cuts = (len(table) * shares[:-1] / shares[-1]).astype(int)
    parts = np.split(np.arange(len(table)), cuts)
    return {f"{stem}{number}{rng.choice(list(FORMATS))}": table[rows] for number, rows in enumerate(parts)}


class Job:
    """A survey in its files, and the options to reconstruct it with."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind = SurveyKind.drawn(rng)
        self.survey = RandomSurvey(self.kind, rng)
        self.method = str(rng.choice(["mak", "standard"]))
        self.convention = str(rng.choice(["recsym", "reciso"]))
        self.bias = round(rng.uniform(1.2, 2.5), 2)
        self.is_stopped = self.method == "mak" and rng.random() < 0.5
        self.zrange = self._some_zrange(rng) if rng.random() < 0.35 else None
        self.spacing = np.cbrt(self.survey.volume / self.kind.galaxy_count)
        self.is_solved_loosely = self.method == "mak" and seed % 3 == 0  # by the default stopping rule
        self.options = self._options(rng)

        self.galaxies = _in_files(self.survey.galaxies, "galaxies", rng)
        self.randoms = {}
        if not self.kind.has_mask:
            for name in COORDINATES:
                self.survey.randoms[name][:TWINS] = self.used(self.survey.galaxies)[name][:TWINS]
            self.randoms = _in_files(self.survey.randoms, "randoms", rng)

    def _some_zrange(self, rng):
        depth = self.survey.far - self.survey.near
        ends = self.survey.near + depth * np.array([rng.uniform(0, 0.3), rng.uniform(0.7, 1)])
        return redshift_at(ends).round(5).tolist()

    def _mesh_options(self, rng):
        """The defaults would be slow for a large survey, and would smooth a tiny one away."""
        far = self.survey.far
        if 105 < far < 160 and rng.random() < 0.5:
            return []
        cell = max(far / rng.uniform(8, 16), 8)
        return ["--cellsize", round(cell, 1), "--smoothing", round(min(cell * rng.uniform(1, 2), far / 7), 1)]

    def _options(self, rng):
        options = ["--method", self.method, "--convention", self.convention, "--bias", self.bias]
        options += self._mesh_options(rng)
        if self.method == "mak" and not self.is_solved_loosely:
            options += ["--tol", TOLERANCE]
        if self.zrange:
            options += ["--zrange", *self.zrange]
        if self.kind.has_mask:
            options += ["--randoms-factor", 10]
        sometimes = [["--growth-rate", float(rng.choice([0, 0.8]))], ["--velocities"], ["--boxpad", 1.6]]
        for more in sometimes:
            if rng.random() < 0.3:
                options += more
        return options

    def used(self, table):
        if self.zrange is None:
            return table
        return table[(table["Z"] >= self.zrange[0]) & (table["Z"] <= self.zrange[1])]

    def write(self, folder):
        """Writes the inputs, and gives the command that reads them."""
        folder.mkdir()
        for name, table in (self.galaxies | self.randoms).items():
            format_of(folder / name).write(folder / name, table)
        selection = ["--randoms", *(folder / name for name in self.randoms)]
        if self.kind.has_mask:
            self.survey.write_mask(folder / "mask.fits")
            selection = ["--mask", folder / "mask.fits"]
        return ["survey", *(folder / name for name in self.galaxies), *selection, *self.options, "-q"]

    def __str__(self):
        files = " ".join(self.galaxies | self.randoms)
        return f"{self.kind}, {files}, {' '.join(map(str, self.options))}, stopped: {self.is_stopped}"


def run_command(arguments, statuses=(0,)):
    """The lines that this rank printed to stderr."""
    with redirect_stderr(io.StringIO()) as errors:
        status = call(*arguments)
    assert status in statuses, f"exit {status}: {errors.getvalue()}"
    return errors.getvalue().splitlines()


def run_alone(arguments):
    """On this rank only, which is then no sign of a wrong launcher."""
    from mpi4py import MPI

    with patch.object(MPI, "COMM_WORLD", MPI.COMM_SELF), patch("mak_mpi.parallel.launcher.launcher_fault") as fault:
        fault.return_value = None
        return run_command(arguments)


def read_back(folder, name, original):
    """A shifted copy's positions. All its other columns must be as they were."""
    copy = format_of(folder / name).read(folder / name)
    assert set(copy.colnames) == set(original.colnames) and len(copy) == len(original), name
    for column in set(original.colnames) - set(COORDINATES):
        np.testing.assert_array_equal(copy[column], original[column], err_msg=f"{column} of {name}")
    return positions_in(copy)


def random_tables(job, folder):
    """The randoms as they were before the shift, by the names of their shifted copies."""
    if not job.kind.has_mask:
        return {name: job.used(table) for name, table in job.randoms.items()}
    drawn = FORMATS[".fits"].read(folder / "randoms_unshifted.fits")
    assert (job.survey.mask_at(drawn["RA"].data, drawn["DEC"].data) > 0).all(), "randoms outside the mask"
    return {"randoms_shifted.fits": drawn}


def checked_outputs(job, folder):
    """All that the folder says of the galaxies and the randoms, once it is found to agree with the inputs."""
    galaxies = {name: job.used(table) for name, table in job.galaxies.items()}
    randoms = random_tables(job, folder)
    names = {*galaxies, *randoms, "displacements.h5", "survey.json", "survey.png"}
    assert set(os.listdir(folder)) - {"randoms_unshifted.fits"} == names
    record = json.loads((folder / "survey.json").read_text())
    rows_used = [entry["rows_used"] for entry in record["galaxies"] + record["randoms"]]
    assert rows_used == [len(table) for table in (galaxies | randoms).values()]

    with h5py.File(folder / "displacements.h5") as file:
        found = {name: values[:] for name, values in file["galaxies"].items()}
    assert all(np.isfinite(values).all() for values in found.values())
    before = positions_in(vstack(list(galaxies.values())))
    after = np.concatenate([read_back(folder, *each) for each in galaxies.items()])
    np.testing.assert_allclose(found["position"], before, rtol=0, atol=GEOMETRY_ERROR)
    np.testing.assert_allclose(found["shift"], before - after, rtol=0, atol=GEOMETRY_ERROR)

    before = positions_in(vstack(list(randoms.values())))
    found["randoms' shift"] = before - np.concatenate([read_back(folder, *each) for each in randoms.items()])
    if not job.kind.has_mask:
        expected = found["shift" if job.convention == "recsym" else "displacement"]
        np.testing.assert_allclose(found["randoms' shift"][:TWINS], expected[:TWINS], rtol=0, atol=GEOMETRY_ERROR)
    return found


def check_size_of_displacements(job, displacements):
    """White noise of density n, smoothed over R, gives a mean square of 1 / (4 pi^1.5 b^2 n R)."""
    radius = job.spacing / (2 if job.method == "standard" else 4)  # roughly; MAK resolves single galaxies
    from_noise = np.sqrt(job.spacing**3 / (4 * np.pi**1.5 * job.bias**2 * radius))
    from_clustering = 8 / job.bias if job.kind.is_clustered else 0
    most = NOISE_MARGIN * np.hypot(from_noise, from_clustering)
    assert from_noise / 20 < rms(displacements) < most, f"rms {rms(displacements):.3g}, of noise {from_noise:.3g}"


def check_warnings(job, lines):
    deserved = [pattern for pattern, deserves in DESERVED_WARNINGS.items() if deserves(job)]
    undeserved = [line for line in lines if not any(re.search(pattern, line) for pattern in deserved)]
    assert not undeserved, "\n".join(undeserved)


def run_job(seed, comm, folder):
    home = folder / str(seed)
    if comm.rank == 0:
        job = Job(seed)
        command = job.write(home)
        warned_alone = run_alone([*command, "-o", home / "alone"])
    sleep_until_all_arrive(comm)
    command, is_stopped = comm.bcast((command, job.is_stopped) if comm.rank == 0 else None)

    command += ["-o", home / "out"]
    if is_stopped:
        run_command([*command, "--max-time", 0], statuses=(STOPPED, 0))
        command.append("--resume")
    warned = comm.reduce(run_command(command))
    if comm.rank > 0:
        return

    check_warnings(job, warned_alone + warned)
    assert len(warned) == len(warned_alone)
    alone = checked_outputs(job, home / "alone")
    together = checked_outputs(job, home / "out")
    for name, values in alone.items():
        if job.is_solved_loosely:
            assert rms(together[name] - values) <= LOOSE_AGREEMENT * rms(values), name
            continue
        per_length = 100 if "velocity" in name else 1
        np.testing.assert_allclose(together[name], values, 0, per_length * AGREEMENT[job.method], err_msg=name)
    check_size_of_displacements(job, together["displacement"])
    shutil.rmtree(home)


SURVEYS = Soak(Path(__file__), run_job, lambda seed: str(Job(seed)))

if __name__ == "__main__":
    SURVEYS.main(__doc__, default_jobs=200)

"""Seeded random jobs on 1 to 13 ranks, each compared with its result on one. A third are stopped and resumed.

python tests/soak.py [--first SEED] [--jobs N]

A seed alone decides its job, so `--first SEED --jobs 1` repeats a failure. Jobs with the same rank count share a
launch, since starting costs more than most of them.
"""

from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from soaking import Soak
from support import gather_rows
from truth import clustered, lattice, whole

# In a filament of very unequal masses, psi's last bit can move a volume by 1e-4, and refusing to go on is right.
# So one rank takes the first of these that it can reach, and the job ten times that.
TOLERANCES = (1e-7, 1e-5, 1e-3)


def _lattice(rng, count):
    sides = rng.integers(1, 2 + round(1.3 * count ** (1 / 3)), 3)
    points = lattice(*sides) + rng.choice([0, 0.5, rng.random()]) / sides
    return points + rng.choice([0, 0, 1e-15, 1e-7, 1e-2]) * rng.normal(size=points.shape)


def _sheets(rng, count):
    points = rng.random((count, 3))
    for axis in rng.permutation(3)[: rng.choice([1, 1, 2])]:  # two axes make filaments
        levels = rng.random(rng.integers(1, 4))
        points[:, axis] = rng.choice(levels, count) + rng.choice([0, 1e-4, 1e-2]) * rng.normal(size=count)
    return points


def _duplicates(rng, count):
    distinct = clustered(count // 2 + 1, rng.integers(1 << 30))
    points = distinct[rng.integers(len(distinct), size=count)]
    periodic_images = rng.integers(-1, 2, (count, 3))
    if rng.random() < 0.3:
        points += periodic_images
    return points


GEOMETRIES = {
    "uniform": lambda rng, count: rng.random((count, 3)),
    "clusters": lambda rng, count: clustered(count, rng.integers(1 << 30)),
    "lattice": _lattice,
    "sheets": _sheets,
    "duplicates": _duplicates,
}


def job_of(seed):
    """A geometry's name, the positions, the masses, and the other arguments of `reconstruct`."""
    rng = np.random.default_rng(seed)
    geometry = rng.choice(list(GEOMETRIES))
    counts = [rng.integers(1, 30), *rng.integers(30, 2500, 3)]  # one job in four is tiny
    points = GEOMETRIES[geometry](rng, int(rng.choice(counts)))
    longest_side = 10 ** rng.uniform(1, 3.3)
    proportions = np.ones(3) if rng.random() < 0.5 else rng.choice([1, 1, 0.6, 0.2, 1 / 16], 3)
    box = longest_side * proportions
    mass_ratio = rng.choice([1, 1, 10, 1e3, 1e6])
    options = {
        "boxsize": box,
        "nmesh": None if rng.random() < 0.25 else rng.integers(2, 33, 3),
        "estimator": str(rng.choice(["zeldovich", "linear", "2lpt", "hybrid"])),
        "redshift_out": rng.choice([1, 9, 99]),
        "growth_rate": rng.choice([0, 0, 0.7]),
        "los": str(rng.choice(list("xyz"))),
        "check_box": False,
    }
    masses = None if mass_ratio == 1 else mass_ratio ** rng.random(len(points))
    return geometry, points * box, masses, options


def reference_of(points, masses, options):
    """The one-rank result, of the rows in reverse so that one rank too is compared with something else."""
    from mpi4py import MPI

    import mak_mpi

    options = options | {"masses": None if masses is None else masses[::-1], "mpicomm": MPI.COMM_SELF}
    for tol in TOLERANCES:
        try:
            return mak_mpi.reconstruct(points[::-1], tol=tol, **options)
        except mak_mpi.ConvergenceError as error:
            if "limit of double precision" not in str(error) or tol == TOLERANCES[-1]:
                raise
            print("loosened", flush=True)


def stop_after(steps, points, options):
    """Leaves a checkpoint, unless the job takes fewer steps."""
    import mak_mpi
    from mak_mpi.errors import CheckpointedExit
    from mak_mpi.io.outputs.checkpoint import Checkpoint

    answers = iter([False] * (steps - 1) + [True])

    def stopping(path, identity, _, comm, clock):
        return Checkpoint(path, identity, lambda: next(answers), comm, clock)

    with patch("mak_mpi.box.job.Checkpoint", stopping), suppress(CheckpointedExit):
        mak_mpi.reconstruct(points, **options)


def run_job(seed, comm, folder):
    import mak_mpi

    _, points, masses, options = job_of(seed)
    tol = None
    if comm.rank == 0:
        alone = reference_of(points, masses, options)
        tol = 10 * alone.settings["tol"]
    tol = comm.bcast(tol)
    cuts = np.sort(np.random.default_rng(seed).integers(len(points) + 1, size=comm.size - 1))  # some ranks get none
    mine = np.split(np.arange(len(points)), cuts)[comm.rank]
    options |= {"masses": None if masses is None else masses[mine], "tol": tol, "mpicomm": comm}
    if seed % 3 == 0:
        options["checkpoint"] = folder / f"{seed}.checkpoint"
        stop_after(1 + seed % 5, points[mine], options)
    mak_mpi.reconstruct(points[mine], **options).save(folder / "out.h5", overwrite=True)
    stored = mak_mpi.read_reconstruction(folder / "out.h5", mpicomm=comm)
    displacement = gather_rows(stored.displacement, comm)
    volume = gather_rows(stored.volume, comm)
    delta = whole(stored.delta, comm)
    if comm.rank == 0:
        box = options["boxsize"]
        weights = np.ones(len(points)) if masses is None else masses
        np.testing.assert_allclose(volume, weights / weights.sum() * box.prod(), rtol=1.01 * tol)
        np.testing.assert_allclose(displacement, alone.displacement[::-1], rtol=0, atol=10 * tol * box.max())
        scale = 1 + np.abs(alone.delta.values).max()
        np.testing.assert_allclose(delta, alone.delta.values, rtol=0, atol=300 * tol * scale)
        assert abs(delta.mean()) < 1e-8 * scale


def describe(seed):
    geometry, points, _, options = job_of(seed)
    return f"{len(points)} points, {geometry}, {options}"


BOXES = Soak(Path(__file__), run_job, describe)

if __name__ == "__main__":
    BOXES.main(__doc__, default_jobs=500)

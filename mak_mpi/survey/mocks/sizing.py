"""The memory that a mock survey needs, from its selection alone. benchmarks/survey_memory.py checks the figures."""

from mak_mpi.mesh.grid import BATCH_ROWS
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory

BYTES_PER_POINT = 80  # of the simulation: its position, velocity and ID, and its place in the box
BYTES_PER_GALAXY = 120  # while those of all copies of the box are joined
BYTES_PER_SORTED_GALAXY = 150  # while they are put in order for their file
BYTES_PER_HELD_RANDOM = 32
BYTES_PER_BATCH_ROW = 130
FEWER_GALAXIES = "a narrower --zrange or footprint, or a lower --density"
FEWER_RANDOMS = f"a smaller --randoms-factor, {FEWER_GALAXIES}"


def require_mock_memory(
    points: int, galaxies: float, randoms: float, comm: Comm, bytes_per_galaxy: float = BYTES_PER_GALAXY
) -> None:
    """Collective. Refuse a mock that does not fit. `points` counts this rank's, and the others are expected in all."""
    own_galaxies = galaxies * points / comm.allreduce(points)
    own_randoms = randoms / comm.size
    by_remedy = {
        "--subsample, or a smaller simulation": BYTES_PER_POINT * points,
        f"{FEWER_GALAXIES}, for fewer than {galaxies:.2g} galaxies": bytes_per_galaxy * own_galaxies,
        f"{FEWER_RANDOMS}, for fewer than {randoms:.2g} randoms": BYTES_PER_HELD_RANDOM * own_randoms,
    }
    for_batch = BYTES_PER_BATCH_ROW * min(BATCH_ROWS, max(points, own_galaxies, own_randoms))
    require_memory(sum(by_remedy.values()) + for_batch, comm, max(by_remedy, key=by_remedy.__getitem__))

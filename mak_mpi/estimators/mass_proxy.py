"""A *mass proxy*: anything that rises with the mass of a galaxy's halo, such as its stellar mass or its luminosity.

Only its order counts. A galaxy's *score* u is the standard normal number that has the same place in the order. In a
survey, that order is among galaxies at the same distance, so a limit in flux does not matter.

A proxy is only as good as it is tight, and nobody knows how tight theirs is. But heavier halos cluster more strongly,
so the data can tell. The proxy's *strength* is the share by which the galaxies' bias rises per unit of the score. It
sets how much mass a galaxy gets, and how much the weights make of the score. A proxy of no strength is left out.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import Comm, column_ranges, reduce_array, reduce_number
from mak_mpi.parallel.report import log, warn_user
from mak_mpi.parallel.sorting import places_in_order
from mak_mpi.points import seeded

MOST_MISSING = 0.5
MOST_EQUAL = 0.95  # of the values that are there
PLACEHOLDER_SHARE = 0.02  # more galaxies than this on one value at an end of the range are suspect
FEWEST_PER_SHELL = 200
TIE_SPREAD = 0.9  # below 1, which is the least step between the places of unequal values

ENVIRONMENT_RADIUS = 7.0  # Mpc/h, of the Gaussian through which a galaxy sees the others
SIGNIFICANT_ERRORS = 3
LARGEST_STRENGTH = 0.25
# A galaxy's mass is exp(exponent x score). Halos' own masses spread further, but satellites and scatter blur them.
EXPONENT_PER_ROOT_OF_STRENGTH = 0.65


@dataclass(frozen=True)
class MassProxy:
    """The scores of this rank's points, which are NaN where there is none, and the strength of them all."""

    scores: np.ndarray
    strength: float

    @property
    def masses(self) -> np.ndarray:
        """Their mean is 1, which is also the mass of a galaxy without a score."""
        exponent = mass_exponent(self.strength)
        return np.nan_to_num(np.exp(exponent * self.scores - exponent**2 / 2), nan=1.0)

    def with_scores(self, scores: np.ndarray) -> "MassProxy":
        return MassProxy(scores, self.strength)


def mass_exponent(strength: float) -> float:
    return EXPONENT_PER_ROOT_OF_STRENGTH * strength**0.5


def bias_factor(strength: float) -> float:
    """By which those masses raise the galaxies' bias."""
    return 1 + mass_exponent(strength) * strength


def _require_spread(places: np.ndarray, total: int, comm: Comm) -> None:
    """Collective. If shares p of the galaxies have equal values, the places' variance falls by the sum of p^3."""
    shares = places / total
    tied = 1 - 12 * reduce_number(comm, np.sum((shares - 0.5) ** 2)) / total
    if tied > MOST_EQUAL**3:
        raise InputError("the mass proxy is the same for all or nearly all galaxies. Choose another, or leave it out.")
    least, greatest = column_ranges(shares, comm)
    at_an_end = 2 * max(least.item(), 1 - greatest.item())
    is_the_only_tie = tied < 1.5 * at_an_end**3 and at_an_end < MOST_MISSING
    if is_the_only_tie and at_an_end > PLACEHOLDER_SHARE and total > FEWEST_PER_SHELL:
        warn_user(
            comm,
            f"{at_an_end:.0%} of the galaxies share the least or the greatest value of the mass proxy. If that stands "
            "for a missing value, make it NaN.",
        )


def proxy_scores(values: np.ndarray, positions: np.ndarray, distances: np.ndarray | None, comm: Comm) -> np.ndarray:
    """Collective. The scores, or NaN where a value is not finite. They do not depend on the number of ranks.

    With `distances`, each shell that holds an equal number of galaxies has an order of its own.
    """
    from scipy.special import ndtri  # not above, where every rank of every job would load it

    is_there = np.isfinite(values)
    total = comm.allreduce(int(is_there.sum()))
    missing = 1 - total / comm.allreduce(len(values))
    if missing > MOST_MISSING:
        raise InputError(
            f"the mass proxy is missing for {missing:.0%} of the galaxies. Choose another, or leave it out."
        )
    places = places_in_order(values[is_there], comm)
    _require_spread(places, total, comm)
    # Ties are broken by chance, so that the scores are normal whatever the values are.
    names = np.ascontiguousarray(positions[is_there], np.float64).view(np.uint64).sum(axis=1)
    places += TIE_SPREAD * (seeded.uniform(0, "proxy ties", names) - 0.5)

    shell_count = 1
    shells = np.zeros(len(places), np.int64)
    if distances is not None:
        shell_count = max(1, min(total // FEWEST_PER_SHELL, round(total ** (1 / 3))))
        shells = (places_in_order(distances[is_there], comm) * shell_count / total).astype(np.int64)
    sizes = reduce_array(comm, np.bincount(shells, minlength=shell_count))
    places = places_in_order(shells * total + places, comm) - (np.cumsum(sizes) - sizes)[shells]
    scores = np.full(len(values), np.nan)
    scores[is_there] = ndtri(places / sizes[shells])
    return scores


def _environments(grid: Grid, excess: np.ndarray, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Collective. The smoothed `excess` of weight at each galaxy, without that galaxy's own part in it."""
    mesh = grid.mesh
    radius = max(ENVIRONMENT_RADIUS, float(mesh.cell.max()))
    own_response = multiplicity(mesh) * mesh.gaussian(radius) * mesh.window(grid.window) ** 2
    own_share = reduce_number(mesh.comm, own_response.sum(dtype=np.float64)) / mesh.size
    return grid.read([grid.smoothed(excess, radius)], positions)[:, 0] - own_share * weights


def measured_proxy(
    scores: np.ndarray, positions: np.ndarray, weights: np.ndarray, grid: Grid, excess: np.ndarray
) -> MassProxy | None:
    """Collective. `excess` is these galaxies' painted weight, less what unclustered ones would have.

    The strength is the slope of a galaxy's environment with its score, over the mean environment. Its error is that of
    scores which were dealt out by chance. A proxy that chance explains gives a warning, and None.
    """
    comm = grid.mesh.comm
    has_score = np.isfinite(scores)
    environments = _environments(grid, excess, positions, weights)[has_score]
    weights = weights[has_score]
    clustering = reduce_number(comm, weights @ environments)
    deviations = weights * (environments - clustering / reduce_number(comm, weights.sum()))
    rise = reduce_number(comm, deviations @ scores[has_score])
    error = np.sqrt(reduce_number(comm, deviations @ deviations))
    if clustering > 0 and rise > SIGNIFICANT_ERRORS * error:
        # Rounded, so that the order of a sum does not change the masses, and a checkpoint still suits them.
        strength = max(0.001, round(min(rise / clustering, LARGEST_STRENGTH), 3))
        log(comm, f"the galaxies' bias rises by {strength:.1%} per standard deviation of the mass proxy")
        return MassProxy(scores, strength)
    if rise < -SIGNIFICANT_ERRORS * error:
        finding = "cluster less strongly. If it falls with the mass, as a magnitude does, give its negative"
    else:
        finding = "do not cluster measurably more strongly"
    warn_user(comm, f"the mass proxy is left out, since galaxies that have more of it {finding}.")
    return None

"""A tracer's bias as the command takes it: a number, a table by redshift, or nothing, and then it is estimated."""

from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.text.functions import read_function
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.recon.bias_estimate import estimate_bias
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.tracers import OfDistance
from mak_mpi.survey.selection.census import TAIL_SHARES, Census
from mak_mpi.survey.selection.pixels import DISTANCE_EDGES

TABLE_SLACK = 0.02  # in redshift, by which a table may fall short of the galaxies


def bias_of_table(path: Path, galaxies: Census, distances: Distances, comm: Comm) -> OfDistance:
    """Collective. It must cover all but the thin tails of these galaxies' redshifts."""
    redshifts, biases = on_root(comm, lambda: read_function(path, "z and the bias"))
    if biases.min() <= 0:
        raise InputError(f"a bias in {path} is {biases.min():g}. Give biases above 0, in its second column.")
    nearest, farthest = distances.redshift(DISTANCE_EDGES[np.searchsorted(galaxies.share_within(), TAIL_SHARES)])
    if nearest < redshifts[0] - TABLE_SLACK or farthest > redshifts[-1] + TABLE_SLACK:
        raise InputError(
            f"{path} gives the bias from z = {redshifts[0]:g} to {redshifts[-1]:g}, but the galaxies reach from "
            f"{nearest:.3g} to {farthest:.3g}. Extend the table, or cut them with --zrange."
        )
    return lambda distance: np.interp(distances.redshift(distance), redshifts, biases)


def estimated_bias(painted: PaintedSurvey, growth: float, growth_rate: float, comm: Comm) -> float:
    """Collective."""
    estimate = estimate_bias(painted, growth, growth_rate)
    origin = "estimated from the galaxies' clustering, for Planck 2015's linear spectrum; otherwise give --bias"
    log(comm, f"bias {estimate.value:.2f} with an error of at least {estimate.error:.2f} ({origin})")
    return estimate.value

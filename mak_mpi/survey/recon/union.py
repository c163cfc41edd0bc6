"""Several tracers as one sample, so that every later stage takes them together.

Let n_t be a tracer's density, in equal galaxies that would be as noisy as its weighted ones, and b_t its bias. The
estimate of the matter with the least shot noise gives each galaxy the weight b_t. The union's bias is then

    b = sum b_t^2 n_t / sum b_t n_t,

which changes from place to place as the tracers come and go. Each tracer keeps its own ratio of galaxies to randoms.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.recon.contrast import expected_weight, require_weight
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.tracers import MeshProfile, RadialProfile, TracerModel

BIAS_SMOOTHING = 12.0  # Mpc/h, so that the randoms' noise stays out of the bias
MOST_SHARED = 0.05  # of a tracer's galaxies, that may be in another too
LEAST_DENSITY = 1e-4  # of the greatest; the bias tends to the tracers' mean where there is less


class Tracer(NamedTuple):
    painted: PaintedSurvey
    model: TracerModel
    name: str = ""


def _weight_factor(tracer: Tracer) -> RadialProfile:
    """What turns the tracer's own weights into the union's. Its weights that only follow the distance drop out."""
    typical = RadialProfile(*tracer.painted.galaxy_weights.by_distance())
    bias = tracer.model.bias
    assert isinstance(bias, RadialProfile)
    if typical.is_constant:
        return RadialProfile(bias.distances, bias.values / typical.values)
    distances = np.union1d(typical.distances, bias.distances)
    return RadialProfile(distances, bias.at_distances(distances) / typical.at_distances(distances))


def _union_bias(grid: Grid, weighted: np.ndarray, signal: np.ndarray, biases: np.ndarray) -> MeshProfile:
    """Collective. From sum b_t n_t and sum b_t^2 n_t, and all the values that a tracer's bias takes."""
    radius = max(BIAS_SMOOTHING, float(grid.mesh.cell.max()))
    weighted = np.maximum(grid.smoothed(weighted, radius), 0)
    floor = LEAST_DENSITY * max(grid.mesh.comm.allgather(float(weighted.max(initial=0))))
    bias = (grid.smoothed(signal, radius) + floor * biases.mean()) / (weighted + floor)
    return MeshProfile(grid, np.clip(bias, biases.min(), biases.max()).astype(grid.mesh.dtype), biases)


def _refuse_shared_galaxies(tracers: Sequence[Tracer]) -> None:
    """Collective. They would count twice, and pass for a denser sample."""
    comm = tracers[0].painted.grid.mesh.comm
    sketches = []
    for tracer in tracers:
        assert tracer.painted.galaxy_sketch is not None
        sketches.append((tracer.name, tracer.painted.galaxy_sketch.total(comm)))
    for (first_name, first), (second_name, second) in combinations(sketches, 2):
        share = first.shared_with(second)
        if share > MOST_SHARED:
            raise InputError(
                f"the tracers {first_name} and {second_name} have galaxies in common, about {share:.0%} of the "
                "smaller one's. Leave each galaxy in one tracer only."
            )


def union_of(tracers: Sequence[Tracer]) -> Tracer:
    """Collective. They lie on one mesh, and share the growth rate and the line of sight. They are left as they are."""
    if len(tracers) == 1:
        return tracers[0]
    if len({tracer.painted.randoms is None for tracer in tracers}) > 1:
        raise InputError("some tracers have randoms and others have none. Give each tracer its own randoms.")
    _refuse_shared_galaxies(tracers)
    first = tracers[0]
    grid = first.painted.grid
    union = first.painted.emptied()
    weighted = grid.mesh.zeros()
    signal = grid.mesh.zeros()
    for tracer in tracers:
        require_weight(tracer.painted)
        factor = _weight_factor(tracer)
        try:
            union.add_tracer(tracer.painted, factor.on(grid), factor.at)
        except InputError as error:  # of its proxy
            raise InputError(f"in the tracer {tracer.name}, {error}") from error
        expected = expected_weight(tracer.painted) * factor.on(grid)
        weighted += expected
        signal += expected * tracer.model.bias.on(grid)
    biases = np.concatenate([tracer.model.bias.values for tracer in tracers])
    return Tracer(union, replace(first.model, bias=_union_bias(grid, weighted, signal, biases)))

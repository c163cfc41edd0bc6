"""The galaxies' linear bias, from how strongly they cluster on large scales.

In redshift space, linear theory gives their power the monopole (b^2 + 2 b f / 3 + f^2 / 5) P (Kaiser 1987), where P is
the matter's. This takes P to be Planck 2015's, so what is measured is really the bias times the ratio of the true
sigma_8 to that one.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import on_root, reduce_array, reduce_number
from mak_mpi.parallel.report import warn_user
from mak_mpi.survey.recon.contrast import expected_weight, require_weight
from mak_mpi.survey.recon.painting import PaintedSurvey

# h/Mpc. Longer waves suffer from the survey's edges and its systematic errors, and shorter ones are not linear.
BAND = (0.03, 0.13)
LARGEST_CELL = 16.0  # Mpc/h; coarser voxels would alias that band
CREDIBLE_BIASES = (0.5, 6.0)
LARGEST_ERROR = 0.15  # of the bias
QUIET_MISMATCH = 0.2  # of a bias that is given, beyond this many of the estimate's errors
QUIET_ERRORS = 2
TABULATED_K = 100


class BiasEstimate(NamedTuple):
    value: float
    error: float  # from the number of modes alone


def _refusal(cause: str) -> InputError:
    return InputError(f"the bias cannot be estimated, since {cause}. Give it with --bias.")


def estimate_bias(painted: PaintedSurvey, growth: float, growth_rate: float) -> BiasEstimate:
    """Collective. `growth` is the growth factor at the galaxies' redshift, which is 1 today."""
    require_weight(painted)
    mesh = painted.grid.mesh
    comm = mesh.comm
    if mesh.cell.max() > LARGEST_CELL:
        raise _refusal(f"the voxels are larger than {LARGEST_CELL:g} Mpc/h")
    galaxies = painted.galaxies
    expected = expected_weight(painted)
    voxel = float(mesh.cell.prod())
    # The integral of the squared density of weight. Galaxies times randoms has no shot noise.
    normalisation = reduce_number(comm, np.vdot(expected, galaxies.values)) / voxel
    shot_noise = painted.galaxy_weights.sum_of_squares / normalisation
    if painted.randoms is not None:
        shot_noise *= 1 + galaxies.count / painted.randoms.count

    k = np.sqrt(mesh.k_squared())
    is_used = (k > BAND[0]) & (k < BAND[1])
    modes = (mesh.forward(galaxies.values - expected) / mesh.window(painted.grid.window))[is_used]
    power = np.abs(modes) ** 2 * mesh.size**2 / normalisation - shot_noise
    table_k = np.linspace(*BAND, TABULATED_K)
    matter = growth**2 * np.interp(k[is_used], table_k, on_root(comm, lambda: LinearSpectrum.planck15()(table_k)))
    counts = np.broadcast_to(multiplicity(mesh), k.shape)[is_used]
    terms = np.array([np.ones(len(matter)), power / matter, shot_noise / matter])
    mode_count, summed_ratio, summed_noise = reduce_array(comm, terms @ counts)

    effective_volume = galaxies.weight**2 / normalisation
    independent_modes = mode_count / 2 * effective_volume / mesh.boxsize.prod()
    squared = summed_ratio / max(mode_count, 1) - 4 / 45 * growth_rate**2  # of b + f / 3
    if squared <= 0:
        raise _refusal("the galaxies show no clustering")
    bias = np.sqrt(squared) - growth_rate / 3
    error = (summed_ratio + summed_noise) / mode_count / np.sqrt(independent_modes) / (2 * np.sqrt(squared))
    if not CREDIBLE_BIASES[0] < bias < CREDIBLE_BIASES[1] or error > LARGEST_ERROR * bias:
        raise _refusal(f"the galaxies' clustering gives {bias:.2g} with an error of {error:.1g}")
    return BiasEstimate(round(float(bias), 2), float(error))  # rounded, so that a checkpoint suits any number of ranks


def warn_of_other_bias(
    painted: PaintedSurvey, bias: float, growth: float, growth_rate: float, name: str = "the galaxies"
) -> None:
    """Collective. For the shipped weights, whose field's amplitude goes as the true bias over the given one."""
    try:
        estimate = estimate_bias(painted, growth, growth_rate)
    except InputError:  # too few galaxies to tell
        return
    if abs(estimate.value - bias) > QUIET_MISMATCH * bias + QUIET_ERRORS * estimate.error:
        warn_user(
            painted.grid.mesh.comm,
            f"for {name}, the clustering suggests a bias of {estimate.value:.2f}, not {bias:.3g}, so the linear "
            "field's amplitude may be wrong. Check the bias and the redshift.",
        )

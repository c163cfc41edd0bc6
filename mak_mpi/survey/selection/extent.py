"""A survey that is too small to be meant, which is the mark of a wrong column or unit."""

from mak_mpi.survey.geometry import Bounds
from mak_mpi.survey.selection.mismatch import Mismatch

FEWEST_SMOOTHING_LENGTHS = 3  # across a survey; a Gaussian of that radius leaves nothing of a smaller one


def size_mismatch(galaxies: Bounds, smoothing: float) -> list[Mismatch]:
    low, high = galaxies
    extent = (high - low).max()
    if extent >= FEWEST_SMOOTHING_LENGTHS * smoothing:
        return []
    message = (
        f"the galaxies span only {extent:.3g} Mpc/h, which a smoothing of {smoothing:g} Mpc/h would wipe out. "
        "Check --columns, --radial and --length-unit, or give a smaller --smoothing."
    )
    return [Mismatch(message, is_grave=True)]

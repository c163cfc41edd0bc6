"""What to tell someone whose points do not fill their box once."""

from pathlib import Path

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.points.coverage import Misfit, misfit_of


def _advice(misfit: Misfit, guessed_columns: bool) -> str:
    """--force is offered only if the box may be right after all."""
    advice = "Check --box and --length-unit"
    if misfit.likely_unit:
        return f"{advice} (it looks like --length-unit {misfit.likely_unit})."
    if guessed_columns:
        advice += ", and give --columns if the first three are not x, y, z"
    if misfit.is_mild and misfit.spills:
        return f"{advice}. If they were only left unwrapped, --force wraps them."
    if misfit.is_mild:
        return f"{advice}. If the gap is a void, use --force."
    if misfit.spills:
        return f"{advice}."
    return f"{advice}, and that no file of the set is missing."


def coverage_problem(
    path: Path, positions: np.ndarray, box: np.ndarray, guessed_columns: bool, comm: Comm
) -> str | None:
    """Collective. What is wrong, if the points leave part of the box empty or spill far out of it."""
    misfit = misfit_of(positions, box, comm)
    if misfit is None:
        return None
    return f"the points of {path} {misfit.describe('Mpc/h')}. {_advice(misfit, guessed_columns)}"

"""What to tell someone whose points do not fill their box once."""

from pathlib import Path

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.points.coverage import misfit_of


def coverage_problem(
    path: Path, positions: np.ndarray, box: np.ndarray, guessed_columns: bool, comm: Comm
) -> str | None:
    """Collective. What is wrong, if the points leave part of the box empty or spill far out of it."""
    misfit = misfit_of(positions, box, comm)
    if misfit is None:
        return None
    problem = f"the points of {path} {misfit.describe('Mpc/h')}."
    if misfit.likely_unit:
        return f"{problem} Check --box and --length-unit (it looks like --length-unit {misfit.likely_unit})."
    advice = "Check --box and --length-unit"
    if guessed_columns:
        advice += ", and give --columns if the first three are not x, y, z"
    if not misfit.is_mild:
        return f"{problem} {advice}{'' if misfit.spills else ', and that no file of the set is missing'}."
    override = (
        "If they were only left unwrapped, --force wraps them" if misfit.spills else "If the gap is a void, use --force"
    )
    return f"{problem} {advice}. {override}."

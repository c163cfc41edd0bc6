"""The points that callers pass in get the checks that files get: values, masks, units and the box."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together, require_root
from mak_mpi.parallel.report import warn_caller
from mak_mpi.parallel.rows import spread_evenly
from mak_mpi.points import quantities
from mak_mpi.points.checks import as_floats, require_rows, require_unmasked
from mak_mpi.points.coverage import Misfit, misfit_of
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.points.quantities import MPC, MPC_PER_H, LengthUnit

_HINT_OF_LIKELY_UNIT = {"box": "they look like fractions of the box", "kpc/h": "they look 1000 times too large"}


class BoxedPoints(NamedTuple):
    """This rank's rows as float64, which may alias the caller's."""

    positions: np.ndarray
    masses: np.ndarray | None
    box: np.ndarray


def shared_length_unit(values: Any, comm: Comm) -> tuple[Any, LengthUnit | None]:
    """Collective. Positions as bare numbers, and the unit that they have on the ranks that give one."""
    with fail_together(comm):
        numbers, stated = quantities.split_unit(values)
        unit = quantities.length_unit(stated, "the positions")
    units_here = set() if unit is None else {unit}
    units = comm.allreduce(units_here, MPI.BOR)  # the union of the sets
    if not units:
        return numbers, None
    if len(units) > 1:
        names = " and ".join(sorted(each.name for each in units))
        raise InputError(f"the ranks give their positions in {names}. Use one unit on all of them.")
    return numbers, units.pop()


def checked_points(
    positions: ArrayLike | None, masses: ArrayLike | None, comm: Comm, mpiroot: int | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Collective. This rank's (n, 3) positions and (n,) masses as float64, validated. They may alias the caller's.

    With `mpiroot`, only that rank's arguments count, and its rows are dealt out evenly.
    """
    require_root(mpiroot, comm)
    if mpiroot not in (None, comm.rank):
        positions = np.empty((0, 3))
        masses = None
    has_masses = comm.allreduce(masses is not None)
    with fail_together(comm):
        if positions is None:
            raise InputError("positions is None. Pass an (N, 3) array on every rank, or name its rank with mpiroot.")
        points = as_floats(positions, "positions")
        if points.size == 0:
            points = points.reshape(0, 3)
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"the positions have shape {points.shape}. Pass an (N, 3) array.")
        if masses is None:
            masses = []
        weights = as_floats(quantities.in_solar_masses(masses), "masses")
        if has_masses and weights.shape != (len(points),):
            raise InputError(f"there are {len(points)} positions but the masses have shape {weights.shape}.")
    if comm.allreduce(len(points)) == 0:
        raise InputError("there are no points. Pass at least one position.")
    require_rows(comm, np.isfinite(points), points, "a position that is not finite")
    if has_masses:
        require_rows(comm, np.isfinite(weights) & (weights > 0), weights, "a mass that is not positive and finite")
    if mpiroot is not None:
        points = spread_evenly(points, comm)
        weights = spread_evenly(weights, comm)
    if not has_masses:
        return points, None
    return points, weights


def _working_unit(unit: LengthUnit | None, box_unit: LengthUnit | None, any_unit: bool) -> LengthUnit | None:
    """What both positions and box are converted to; None if they are plain numbers."""
    stated = unit or box_unit
    if any_unit or stated is None or stated.mpc is None:
        return stated
    if (unit is None or box_unit is None) and not np.isclose(stated.mpc, 1):
        given = "the box" if unit is None else "the positions"
        plain = "the positions" if unit is None else "the box"
        raise InputError(
            f"the unit of {given} is {stated.name}, but plain numbers, as for {plain}, mean Mpc/h. "
            "Give both a unit, or both in Mpc/h."
        )
    return MPC_PER_H if stated.per_h else MPC


def _misfit_warning(misfit: Misfit, working: LengthUnit | None, any_unit: bool) -> str:
    if working is not None:
        unit_name = working.name
    elif any_unit:
        unit_name = "in their unit"
    else:
        unit_name = MPC_PER_H.name
    remedy = "Check boxsize and the positions' unit"
    if misfit.likely_unit is not None:
        remedy += f" ({_HINT_OF_LIKELY_UNIT[misfit.likely_unit]})"
    return f"the points {misfit.describe(unit_name)}. {remedy}, or pass check_box=False."


def boxed_points(
    positions: ArrayLike | None,
    masses: ArrayLike | None,
    boxsize: ArrayLike,
    comm: Comm,
    mpiroot: int | None,
    check_box: bool,
    any_unit: bool = False,
) -> BoxedPoints:
    """Collective. Check a public function's points and box. Its warnings point at that function's caller.

    Lengths become Mpc/h or, with `any_unit`, the positions' unit.
    """
    require_root(mpiroot, comm)
    if mpiroot not in (None, comm.rank):
        positions = masses = None
    require_unmasked(positions, "positions", comm)
    require_unmasked(masses, "masses", comm)
    numbers, unit = shared_length_unit(positions, comm)
    sides, stated = quantities.split_unit(boxsize)
    box = as_boxsize(sides)
    box_unit = quantities.length_unit(stated, "the box")
    points, weights = checked_points(numbers, masses, comm, mpiroot)

    working = _working_unit(unit, box_unit, any_unit)
    if unit and box_unit:
        box *= quantities.conversion(box_unit, unit, "the box", "the positions")
    if unit and working:
        factor = quantities.conversion(unit, working, "the positions", "the result")
        if factor != 1:
            points = points * factor
            box = box * factor

    if check_box:
        if working and not any_unit and working != MPC_PER_H:
            message = f"lengths in {working.name} are taken for Mpc/h, which sets the scale of k and of any smoothing."
            warn_caller(comm, f"{message} Convert them, or pass check_box=False.", depth=2)
        misfit = misfit_of(points, box, comm)
        if misfit is not None:
            warn_caller(comm, _misfit_warning(misfit, working, any_unit), depth=2)
    return BoxedPoints(points, weights, box)

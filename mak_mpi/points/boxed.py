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
from mak_mpi.points.coverage import misfit_of
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.points.quantities import MPC_PER_H, LengthUnit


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
    units = comm.allreduce({unit} - {None}, MPI.BOR)
    if len(units) > 1:
        names = " and ".join(sorted(each.name for each in units))
        raise InputError(f"the ranks give their positions in {names}. Use one unit on all of them.")
    return numbers, units.pop() if units else None


def checked_points(
    positions: ArrayLike | None, masses: ArrayLike | None, comm: Comm, mpiroot: int | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Collective. This rank's (n, 3) positions and (n,) masses as float64, validated. They may alias the caller's.

    With `mpiroot`, only that rank's arguments count, and its rows are dealt out evenly.
    """
    require_root(mpiroot, comm)
    if mpiroot not in (None, comm.rank):
        positions, masses = np.empty((0, 3)), None
    weighted = comm.allreduce(masses is not None)
    with fail_together(comm):
        if positions is None:
            raise InputError("positions is None. Pass an (N, 3) array on every rank, or name its rank with mpiroot.")
        points = as_floats(positions, "positions")
        points = points.reshape(0, 3) if points.size == 0 else points
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"the positions have shape {points.shape}. Pass an (N, 3) array.")
        weights = as_floats(quantities.in_solar_masses([] if masses is None else masses), "masses")
        if weighted and weights.shape != (len(points),):
            raise InputError(f"there are {len(points)} positions but the masses have shape {weights.shape}.")
    if comm.allreduce(len(points)) == 0:
        raise InputError("there are no points. Pass at least one position.")
    require_rows(comm, np.isfinite(points), points, "a position that is not finite")
    if weighted:
        require_rows(comm, np.isfinite(weights) & (weights > 0), weights, "a mass that is not positive and finite")
    if mpiroot is not None:
        points, weights = spread_evenly(points, comm), spread_evenly(weights, comm)
    return points, weights if weighted else None


def _working_unit(unit: LengthUnit | None, box_unit: LengthUnit | None, any_unit: bool) -> LengthUnit | None:
    """What both positions and box are converted to; None if they are plain numbers."""
    stated = unit or box_unit
    if any_unit or stated is None or stated.mpc is None:
        return stated
    if (unit is None or box_unit is None) and not np.isclose(stated.mpc, 1):
        given, plain = ("the positions", "the box") if unit else ("the box", "the positions")
        raise InputError(
            f"the unit of {given} is {stated.name}, but plain numbers, as for {plain}, mean Mpc/h. "
            "Give both a unit, or both in Mpc/h."
        )
    return MPC_PER_H if stated.per_h else LengthUnit("Mpc", 1.0, False)


def boxed_points(
    positions: ArrayLike | None,
    masses: ArrayLike | None,
    boxsize: ArrayLike,
    comm: Comm,
    mpiroot: int | None,
    check_box: bool,
    any_unit: bool = False,
) -> BoxedPoints:
    """Collective, for public functions to call. Lengths become Mpc/h or, with `any_unit`, the positions' unit."""
    require_root(mpiroot, comm)
    if mpiroot not in (None, comm.rank):
        positions = masses = None
    require_unmasked(positions, "positions", comm)
    require_unmasked(masses, "masses", comm)
    numbers, unit = shared_length_unit(positions, comm)
    sides, stated = quantities.split_unit(boxsize)
    box, box_unit = as_boxsize(sides), quantities.length_unit(stated, "the box")
    points, weights = checked_points(numbers, masses, comm, mpiroot)
    working = _working_unit(unit, box_unit, any_unit)
    if unit and box_unit:
        box *= quantities.conversion(box_unit, unit, "the box", "the positions")
    if unit and working and (factor := quantities.conversion(unit, working, "the positions", "the result")) != 1:
        points, box = points * factor, box * factor
    if check_box and working and not any_unit and working != MPC_PER_H:
        message = f"lengths in {working.name} are taken for Mpc/h, which sets the scale of k and of any smoothing."
        warn_caller(comm, f"{message} Convert them, or pass check_box=False.", depth=2)
    if check_box and (misfit := misfit_of(points, box, comm)):
        name = working.name if working else "in their unit" if any_unit else "Mpc/h"
        hint = {"box": " (they look like fractions of the box)", "kpc/h": " (they look 1000 times too large)"}
        remedy = f"Check boxsize and the positions' unit{hint.get(misfit.likely_unit or '', '')}"
        warn_caller(comm, f"the points {misfit.describe(name)}. {remedy}, or pass check_box=False.", depth=2)
    return BoxedPoints(points, weights, box)

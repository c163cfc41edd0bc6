"""The periodic copies of a simulation's box that a mock survey reaches into."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.survey.selection.function import SelectionFunction

PROBES = 100_000  # randoms that outline the survey
OUTLINE_MARGIN = 0.1  # of that outline's extent, for the corners that the probes miss
MOST_COPIES = 1_000_000  # so many take minutes for the smallest simulation, and days for an ordinary one
FARTHEST_OBSERVER = 1e9  # in the box's sides; further out, rounding would move the points


@dataclass(frozen=True)
class BoxCopies:
    """A block of copies around the survey. A copy is named by its steps from the box along the three axes.

    Attributes
    ----------
    extent
        The survey's size along each axis, in Mpc/h.
    first, last
        The steps of the copies at two opposite corners of the block.
    reach
        The least and the greatest distance from which a point can move into the survey.
    """

    box: np.ndarray
    observer: np.ndarray
    extent: np.ndarray
    first: np.ndarray
    last: np.ndarray
    reach: tuple[float, float]

    @property
    def count(self) -> float:
        return math.prod((self.last - self.first + 1).tolist())

    def __iter__(self) -> Iterator[list[int]]:
        ranges = [range(int(first), int(last) + 1) for first, last in zip(self.first, self.last, strict=True)]
        return map(list, product(*ranges))

    def corner(self, steps: list[int]) -> np.ndarray:
        """A copy's lowest corner, as the observer sees it."""
        return self.box * np.array(steps, np.float64) - self.observer

    def is_in_reach(self, steps: list[int]) -> bool:
        centre_distance = math.hypot(*self.corner(steps) + self.box / 2)
        half_diagonal = math.hypot(*self.box) / 2
        nearest, farthest = self.reach
        return nearest - half_diagonal <= centre_distance <= farthest + half_diagonal


def _too_many(copies: BoxCopies, largest_move: float) -> InputError:
    sides = " x ".join(f"{side:.4g}" for side in copies.box)
    fault = f"the survey needs about {copies.count:.2g} copies of the simulation's box of {sides} Mpc/h"
    if largest_move > copies.extent.max():
        return InputError(
            f"{fault}, because the fastest point moves by up to {largest_move:.3g} Mpc/h in redshift space. "
            "Check the velocities and their unit."
        )
    return InputError(
        f"{fault}, since it is {copies.extent.max():.0f} Mpc/h across, and at most {MOST_COPIES} can be observed. "
        "Check the box's unit, or use a larger box, or a narrower --zrange or footprint."
    )


def box_copies(selection: SelectionFunction, box: np.ndarray, observer: np.ndarray, largest_move: float) -> BoxCopies:
    """For points that redshift space moves by up to `largest_move` Mpc/h. Countless copies are refused."""
    if np.any(np.abs(observer) > FARTHEST_OBSERVER * box):
        raise InputError(f"the observer at {observer} is countless boxes away. Give a place in the box, in Mpc/h.")
    outline = selection.draw(0, 0, PROBES)
    low = outline.min(axis=0)
    high = outline.max(axis=0)
    extent = high - low
    margin = largest_move + OUTLINE_MARGIN * extent
    first = np.floor((low - margin + observer) / box)
    last = np.floor((high + margin + observer) / box)
    reach = (selection.edges[0] - largest_move, selection.edges[-1] + largest_move)
    copies = BoxCopies(box, observer, extent, first, last, reach)
    if copies.count > MOST_COPIES:
        raise _too_many(copies, largest_move)
    return copies

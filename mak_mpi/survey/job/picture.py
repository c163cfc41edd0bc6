"""One picture of a survey's run: the footprint, n(z), and a slice with its flow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import to_cartesian
from mak_mpi.survey.selection.census import DISTANCE_EDGES, SKY_SHAPE, Census

PIXELS, ARROWS = 180, 36  # along a side
THICKNESS_SHARE = 0.03  # of the survey's depth, on each side of the plane
REDSHIFT_BINS = 40


def _central_direction(sky: np.ndarray) -> np.ndarray:
    """The pixel of the footprint that is nearest to its mean direction, which may lie between two caps."""
    row, column = np.nonzero(sky)
    latitude = np.degrees(np.arcsin(2 * (row + 0.5) / SKY_SHAPE[0] - 1))
    directions = to_cartesian((column + 0.5) * 360 / SKY_SHAPE[1], latitude, 1.0)
    return directions[np.argmax(directions @ (sky[row, column] @ directions))]


@dataclass
class Slice:
    """Sums over the galaxies near a plane through the observer: their number, and their shifts within it."""

    axes: np.ndarray
    reach: float
    sums: np.ndarray

    @classmethod
    def through(cls, data: Census) -> "Slice":
        forward = _central_direction(data.sky)
        across = np.cross([0, 0, 1], forward)
        across /= np.linalg.norm(across)
        reach = DISTANCE_EDGES[np.searchsorted(np.cumsum(data.radial), 0.995 * data.radial.sum()) + 1]
        return cls(np.array([across, forward, np.cross(across, forward)]), reach, np.zeros((3, PIXELS, PIXELS)))

    def add(self, positions: np.ndarray, shifts: np.ndarray) -> None:
        places = positions @ self.axes.T
        near = np.abs(places[:, 2]) < THICKNESS_SHARE * self.reach
        x, y, _ = places[near].T
        for total, weights in zip(self.sums, [None, *(self.axes[:2] @ shifts[near].T)], strict=True):
            total += np.histogram2d(x, y, PIXELS, [[-self.reach, self.reach]] * 2, weights=weights)[0]

    def total(self, comm: Comm) -> "Slice":
        return Slice(self.axes, self.reach, reduce_array(comm, self.sums))


def _draw_footprint(axes: Any, randoms: Census, frame: str) -> None:
    counts = randoms.sky.reshape(SKY_SHAPE[0] // 2, 2, -1, 2).sum(axis=(1, 3))
    latitudes = np.degrees(np.arcsin(np.linspace(-1, 1, len(counts) + 1)))
    image = axes.pcolormesh(np.linspace(0, 360, counts.shape[1] + 1), latitudes, np.ma.masked_equal(counts, 0))
    across, up = ("l", "b") if frame == "galactic" else ("RA", "Dec")
    axes.set(title="footprint: randoms a pixel", xlabel=f"{across} [deg]", ylabel=f"{up} [deg]", xlim=(360, 0))
    axes.figure.colorbar(image, ax=axes)


def _draw_redshifts(axes: Any, censuses: dict[str, Census], distances: Distances) -> None:
    first, last = np.flatnonzero(sum(census.radial for census in censuses.values()))[[0, -1]]
    redshifts = distances.redshift(DISTANCE_EDGES)
    edges = np.linspace(redshifts[first], redshifts[last + 1], REDSHIFT_BINS + 1)
    for label, census in censuses.items():
        below = np.interp(edges, redshifts[1:], np.cumsum(census.radial) / census.radial.sum())
        axes.stairs(np.diff(below) / np.diff(edges), edges, label=label, linewidth=1.5)
    axes.set(title="n(z), weighted", xlabel="z", ylabel="share per unit z")
    axes.legend()


def _draw_slice(axes: Any, cut: Slice) -> None:
    edges, block = np.linspace(-cut.reach, cut.reach, PIXELS + 1), PIXELS // ARROWS
    counts = cut.sums[0]
    axes.pcolormesh(edges, edges, np.sqrt(counts.T), cmap="Greys", vmin=0)
    axes.set(title="a slice, and its flow", xlabel="Mpc/h", ylabel="Mpc/h", aspect="equal")
    number, across, forward = cut.sums.reshape(3, ARROWS, block, ARROWS, block).sum(axis=(2, 4))
    i, j = np.nonzero(number)
    if len(i):
        centres = (edges[:-1:block] + edges[block::block]) / 2
        arrows = axes.quiver(
            centres[i], centres[j], across[i, j] / number[i, j], forward[i, j] / number[i, j], color="C3"
        )
        axes.quiverkey(arrows, 0.1, 0.04, 5, "5 Mpc/h", labelpos="E")
        axes.set(
            xlim=edges[[block * i.min(), block * (i.max() + 1)]], ylim=edges[[block * j.min(), block * (j.max() + 1)]]
        )


def draw_survey(path: Path, data: Census, randoms: Census, cut: Slice, frame: str, distances: Distances) -> None:
    """A PNG, whatever the path's ending."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 4.8), constrained_layout=True)
    footprint, redshifts, flow = figure.subplots(1, 3, width_ratios=[1.2, 0.9, 1.2])
    _draw_footprint(footprint, randoms, frame)
    _draw_redshifts(redshifts, {"galaxies": data, "randoms": randoms}, distances)
    _draw_slice(flow, cut)
    figure.savefig(path, format="png", dpi=110)

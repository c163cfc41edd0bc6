"""survey.png: the footprint, n(z), and a slice through the survey with its flow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.pixels import DISTANCE_EDGES, central_direction, coarsened, pixel_directions

PIXELS = 180  # along a side of the slice
ARROWS = 36
SHOWN_SHARE = 0.995  # of the galaxies, which the slice is deep enough for
THICKNESS_SHARE = 0.03  # of that depth, on each side of the plane
REDSHIFT_BINS = 40
NORTH = (0, 0, 1)
KEY_ARROW = 5  # Mpc/h


@dataclass(frozen=True)
class FlowSlice:
    """The galaxies near a plane through the observer.

    Attributes
    ----------
    axes
        Three unit vectors as rows: across the picture, up it, and out of it.
    depth
        How far the picture reaches from the observer, in Mpc/h.
    sums
        Three images: the number of galaxies in each pixel, and their summed shifts along the first two axes.
    """

    axes: np.ndarray
    depth: float
    sums: np.ndarray

    @classmethod
    def through(cls, galaxies: Census) -> "FlowSlice":
        pixels = np.flatnonzero(galaxies.sky)
        forward = central_direction(pixel_directions(pixels), galaxies.sky.ravel()[pixels])
        across = np.cross(NORTH, forward)
        across /= np.linalg.norm(across)
        axes = np.array([across, forward, np.cross(across, forward)])
        last_shell = np.searchsorted(galaxies.share_within(), SHOWN_SHARE)
        return cls(axes, DISTANCE_EDGES[last_shell + 1], np.zeros((3, PIXELS, PIXELS)))

    def add(self, positions: np.ndarray, shifts: np.ndarray) -> None:
        places = positions @ self.axes.T
        is_near = np.abs(places[:, 2]) < THICKNESS_SHARE * self.depth
        x, y, _ = places[is_near].T
        shifts_across, shifts_forward = self.axes[:2] @ shifts[is_near].T
        extent = [-self.depth, self.depth]
        for total, weights in zip(self.sums, (None, shifts_across, shifts_forward), strict=True):
            image, _, _ = np.histogram2d(x, y, PIXELS, [extent, extent], weights=weights)
            total += image

    def total(self, comm: Comm) -> "FlowSlice":
        """Collective. The slice with the galaxies of all ranks."""
        return FlowSlice(self.axes, self.depth, reduce_array(comm, self.sums))


def _draw_footprint(axes: Any, randoms: Census, frame: str) -> None:
    counts = coarsened(randoms.sky, 2)
    longitudes = np.linspace(0, 360, counts.shape[1] + 1)
    latitudes = np.degrees(np.arcsin(np.linspace(-1, 1, len(counts) + 1)))
    image = axes.pcolormesh(longitudes, latitudes, np.ma.masked_equal(counts, 0))
    across, up = ("l", "b") if frame == "galactic" else ("RA", "Dec")
    axes.set(title="footprint: randoms per pixel", xlabel=f"{across} [deg]", ylabel=f"{up} [deg]", xlim=(360, 0))
    axes.figure.colorbar(image, ax=axes)


def _draw_redshifts(axes: Any, galaxies: Census, randoms: Census, distances: Distances) -> None:
    first, last = np.flatnonzero(galaxies.radial + randoms.radial)[[0, -1]]
    redshifts = distances.redshift(DISTANCE_EDGES)
    edges = np.linspace(redshifts[first], redshifts[last + 1], REDSHIFT_BINS + 1)
    for label, census in (("galaxies", galaxies), ("randoms", randoms)):
        share_below = np.interp(edges, redshifts[1:], census.share_within())
        axes.stairs(np.diff(share_below) / np.diff(edges), edges, label=label, linewidth=1.5)
    axes.set(title="n(z), weighted", xlabel="z", ylabel="share per unit z")
    axes.legend()


def _draw_slice(axes: Any, flow_slice: FlowSlice) -> None:
    edges = np.linspace(-flow_slice.depth, flow_slice.depth, PIXELS + 1)
    galaxies_per_pixel, _, _ = flow_slice.sums
    axes.pcolormesh(edges, edges, np.sqrt(galaxies_per_pixel.T), cmap="Greys", vmin=0)
    axes.set(title="a slice, and its flow", xlabel="Mpc/h", ylabel="Mpc/h", aspect="equal")

    block = PIXELS // ARROWS
    counts, across, forward = flow_slice.sums.reshape(3, ARROWS, block, ARROWS, block).sum(axis=(2, 4))
    i, j = np.nonzero(counts)
    if not len(i):
        return
    block_edges = edges[::block]
    centres = (block_edges[:-1] + block_edges[1:]) / 2
    arrows = axes.quiver(centres[i], centres[j], across[i, j] / counts[i, j], forward[i, j] / counts[i, j], color="C3")
    axes.quiverkey(arrows, 0.1, 0.04, KEY_ARROW, f"{KEY_ARROW} Mpc/h", labelpos="E")
    axes.set_xlim(block_edges[i.min()], block_edges[i.max() + 1])
    axes.set_ylim(block_edges[j.min()], block_edges[j.max() + 1])


def draw_survey(
    path: Path, galaxies: Census, randoms: Census, flow_slice: FlowSlice, frame: str, distances: Distances
) -> None:
    """For one rank. Write a PNG, whatever the path's ending."""
    from matplotlib.figure import Figure  # not above, where every rank would load it

    figure = Figure(figsize=(16, 4.8), constrained_layout=True)
    footprint, redshifts, flow = figure.subplots(1, 3, width_ratios=[1.2, 0.9, 1.2])
    _draw_footprint(footprint, randoms, frame)
    _draw_redshifts(redshifts, galaxies, randoms, distances)
    _draw_slice(flow, flow_slice)
    figure.savefig(path, format="png", dpi=110)

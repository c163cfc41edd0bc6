"""survey.png: the footprint, n(z), the ratio of galaxies to randoms, and a slice through the survey with its flow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.survey.job.selection_panels import Comparison, draw_footprint, draw_ratio_on_sky, draw_redshifts
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.pixels import DISTANCE_EDGES, central_direction, pixel_directions

PIXELS = 180  # along a side of the slice
ARROWS = 36
SHOWN_SHARE = 0.995  # of the galaxies, which the slice is deep enough for
THICKNESS_SHARE = 0.03  # of that depth, on each side of the plane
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


def _draw_slice(axes: Any, flow_slice: FlowSlice) -> None:
    edges = np.linspace(-flow_slice.depth, flow_slice.depth, PIXELS + 1)
    galaxies_per_pixel, _, _ = flow_slice.sums
    axes.pcolormesh(edges, edges, np.sqrt(galaxies_per_pixel.T), cmap="Greys", vmin=0)
    axes.set(title="a slice, and its flow", xlabel="Mpc/h", ylabel="Mpc/h", aspect="equal")

    block = PIXELS // ARROWS
    counts, across, forward = flow_slice.sums.reshape(3, ARROWS, block, ARROWS, block).sum(axis=(2, 4))
    i, j = np.nonzero(counts)
    if not (across.any() or forward.any()):
        return
    block_edges = edges[::block]
    centres = (block_edges[:-1] + block_edges[1:]) / 2
    arrows = axes.quiver(centres[i], centres[j], across[i, j] / counts[i, j], forward[i, j] / counts[i, j], color="C3")
    axes.quiverkey(arrows, 0.1, 0.04, KEY_ARROW, f"{KEY_ARROW} Mpc/h", labelpos="E")
    axes.set_xlim(block_edges[i.min()], block_edges[i.max() + 1])
    axes.set_ylim(block_edges[j.min()], block_edges[j.max() + 1])


def draw_survey(path: Path, comparison: Comparison, flow_slice: FlowSlice) -> None:
    """For one rank. Write a PNG, whatever the path's ending."""
    from matplotlib.figure import Figure  # not above, where every rank would load it

    figure = Figure(figsize=(16, 7.5))
    layout: Any = [["footprint", "redshifts", "flow"], ["sky ratio", "redshift ratio", "flow"]]
    margins = {"left": 0.05, "right": 0.98, "bottom": 0.08, "top": 0.95, "wspace": 0.2, "hspace": 0.3}
    panels: Any = figure.subplot_mosaic(layout, width_ratios=[1.1, 0.9, 1.3], gridspec_kw=margins)
    draw_footprint(panels["footprint"], comparison)
    draw_ratio_on_sky(panels["sky ratio"], comparison)
    draw_redshifts(panels["redshifts"], panels["redshift ratio"], comparison)
    _draw_slice(panels["flow"], flow_slice)
    figure.savefig(path, format="png", dpi=100)

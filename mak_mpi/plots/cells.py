"""The paper's Figure 1: points, their cells, the cells at the output redshift, and the mesh, in one plane of z."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from scipy.spatial import cKDTree

from mak_mpi.box.settings import BoxSettings
from mak_mpi.io.outputs.reading import open_stored
from mak_mpi.io.simulations.source import chunk_ranges
from mak_mpi.plots.canvas import panels, show_plane

WIDTH_IN_SPACINGS, MARGIN_IN_SPACINGS = 20, 5
CANDIDATES = 120


def _nearby(particles: h5py.Group, box: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """The position, centroid and psi of every periodic image whose centroid is within reach of the centre."""
    found = []
    shifts = (
        np.stack(np.meshgrid(*[range(-n, n + 1) for n in np.rint(reach / box).astype(int)]), -1).reshape(-1, 3) * box
    )
    for start, stop in chunk_ranges(0, len(particles["psi"])):
        displacement, psi = particles["displacement"][start:stop], particles["psi"][start:stop]
        offset = particles["position"][start:stop] - displacement - centre
        offset -= box * np.rint(offset / box)
        for shift in shifts:
            near = np.all(np.abs(offset + shift) <= reach, axis=1)
            centroid = centre + offset[near] + shift
            found.append(np.column_stack([centroid + displacement[near], centroid, psi[near]]))
    rows = np.unique(np.concatenate(found), axis=0)
    return [rows[:, :3], rows[:, 3:6], rows[:, 6]]


def _clipped(polygon: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The part of a polygon where normals . q <= offsets. Clipping by the worst line first leaves few to do."""
    for _ in range(len(offsets)):
        beyond = polygon @ normals.T - offsets
        if not len(polygon) or beyond.max() < 1e-9:
            break
        excess = beyond[:, beyond.max(axis=0).argmax()]
        following = np.roll(excess, -1)
        crosses = (excess > 0) != (following > 0)
        share = excess / np.where(crosses, excess - following, 1)
        crossings = polygon + share[:, None] * (np.roll(polygon, -1, axis=0) - polygon)
        polygon = np.stack([polygon, crossings], axis=1)[np.column_stack([excess <= 0, crosses])]
    return polygon


def cross_sections(
    position: np.ndarray,
    centroid: np.ndarray,
    psi: np.ndarray,
    settings: BoxSettings,
    growth: float,
    window: np.ndarray,
) -> dict[int, np.ndarray]:
    """The polygons that the moved cells cut from `window`, four corners with the same z."""
    metric, shrink = 1 / settings.space.distortion, 1 - growth / settings.space.distortion
    _, neighbours = cKDTree(centroid).query(centroid, min(CANDIDATES, len(centroid)))
    polygons = {}
    for cell, others in enumerate(neighbours.reshape(len(centroid), -1)):
        apart = position[others] - position[cell]
        normals = apart * metric / shrink
        offsets = 0.5 * (apart**2 @ metric) + psi[cell] - psi[others] + normals @ position[cell]
        polygon = _clipped(window[:, :2], normals[:, :2], offsets - normals[:, 2] * window[0, 2])
        if len(polygon) >= 3:
            polygons[cell] = polygon
    return polygons


def _draw_cells(axes: Any, polygons: dict[int, np.ndarray], colours: np.ndarray, title: str) -> None:
    style: dict[str, Any] = {"facecolors": colours[list(polygons)], "edgecolors": "0.15", "linewidths": 0.3}
    axes.add_collection(PolyCollection(list(polygons.values()), **style))
    axes.set(title=title)


def plot_cells(result: Path, path: Path, at: float | None = None, width: float | None = None) -> None:
    with open_stored(result, "reconstruction") as file:
        box, settings = (
            file.attrs["box"],
            BoxSettings.from_flat(**json.loads(file.attrs["settings"]) | {"fft": "mpi4py-fft"}),
        )
        spacing = (box.prod() / len(file["particles/psi"])) ** (1 / 3)
        centre = np.append(box[:2] / 2, box[2] / 2 if at is None else at)
        half = np.append(np.minimum(width or WIDTH_IN_SPACINGS * spacing, box[:2]) / 2, 0)
        plane = None
        if (delta := file.get("mesh/delta")) is not None:
            layer = round(centre[2] / box[2] * delta.shape[2]) % delta.shape[2]
            plane, centre[2] = delta[:, :, layer], layer * box[2] / delta.shape[2]
        position, centroid, psi = _nearby(file["particles"], box, centre, half + MARGIN_IN_SPACINGS * spacing)
    window = centre + half * [[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]
    colours = colormaps["tab20"](np.random.default_rng(0).integers(20, size=len(psi)))
    moves = settings.mesh.redshift_out > settings.epoch.redshift
    count = 2 + moves + (plane is not None)
    with panels(path, 1, count, (3.7 * count, 3.9)) as axes:
        cells = cross_sections(position, centroid, psi, settings, 0.0, window)
        axes[0].scatter(*position[list(cells), :2].T, s=9, c=colours[list(cells)], edgecolors="0.15", linewidths=0.3)
        axes[0].set(title=f"points at z = {settings.epoch.redshift:g}", ylabel="Mpc/h")
        _draw_cells(axes[1], cells, colours, "their Laguerre cells")
        if moves:
            moved = cross_sections(position, centroid, psi, settings, settings.growth, window)
            _draw_cells(axes[2], moved, colours, f"cells at z = {settings.mesh.redshift_out:g}")
        if plane is not None:
            show_plane(axes[-1], plane, box[:2], "density contrast")
        for panel in axes:
            panel.set(xlim=window[[0, 2], 0], ylim=window[[0, 2], 1], aspect="equal", xlabel="Mpc/h")

"""The paper's Figure 1: points, their cells, the cells at the output redshift, and the mesh, in one plane of z."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from scipy.spatial import cKDTree

from mak_mpi.box.settings import BoxSettings
from mak_mpi.io.outputs.reading import open_stored
from mak_mpi.io.simulations.source import chunk_ranges
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.plots.canvas import panels, show_plane

WIDTH_IN_SPACINGS = 20
MARGIN_IN_SPACINGS = 5  # around the view, for the cells that reach into it and for their neighbours
CANDIDATES = 120  # the nearest cells, among which a cell's neighbours are sought
CLIP_TOLERANCE = 1e-9  # (Mpc/h)^2
CORNERS = [[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]  # of the view, anticlockwise from the lower left
OUTLINE: dict[str, Any] = {"edgecolors": "0.15", "linewidths": 0.3}


class _NearbyCells(NamedTuple):
    position: np.ndarray
    centroid: np.ndarray
    psi: np.ndarray


class _View(NamedTuple):
    """All that is drawn. `window` has the view's four corners, and `plane` is the mesh's, if the result has one."""

    settings: BoxSettings
    box: np.ndarray
    window: np.ndarray
    cells: _NearbyCells
    plane: np.ndarray | None


def _image_shifts(box: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The moves by whole boxes that can bring a point of the central box within reach of its centre."""
    most_steps = np.rint(reach / box).astype(int)
    steps = np.meshgrid(*[range(-most, most + 1) for most in most_steps])
    return np.stack(steps, axis=-1).reshape(-1, 3) * box


def _nearby_cells(particles: h5py.Group, box: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> _NearbyCells:
    """Every periodic image whose centroid is within reach of the centre, along each axis."""
    shifts = _image_shifts(box, reach)
    found = []
    for start, stop in chunk_ranges(0, len(particles["psi"])):
        displacement = particles["displacement"][start:stop]
        psi = particles["psi"][start:stop]
        offset = particles["position"][start:stop] - displacement - centre
        offset -= box * np.rint(offset / box)
        for shift in shifts:
            near = np.all(np.abs(offset + shift) <= reach, axis=1)
            centroid = centre + offset[near] + shift
            found.append(np.column_stack([centroid + displacement[near], centroid, psi[near]]))
    rows = np.unique(np.concatenate(found), axis=0)  # points that coincide share one cell
    return _NearbyCells(position=rows[:, :3], centroid=rows[:, 3:6], psi=rows[:, 6])


def _clipped(polygon: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The part of a convex polygon where normals . y <= offsets. Clipping by the worst line first leaves few to do."""
    for _ in range(len(offsets)):
        beyond = polygon @ normals.T - offsets
        if not len(polygon) or beyond.max() < CLIP_TOLERANCE:
            break
        worst_line = beyond.max(axis=0).argmax()
        excess = beyond[:, worst_line]
        next_excess = np.roll(excess, -1)
        edges = np.roll(polygon, -1, axis=0) - polygon
        crosses = (excess > 0) != (next_excess > 0)
        share = excess / np.where(crosses, excess - next_excess, 1)
        crossings = polygon + share[:, None] * edges
        # Each corner stays if it is inside, and is followed by the point where its edge crosses the line, if it does.
        candidates = np.stack([polygon, crossings], axis=1)
        polygon = candidates[np.column_stack([excess <= 0, crosses])]
    return polygon


def cross_sections(
    position: np.ndarray,
    centroid: np.ndarray,
    psi: np.ndarray,
    settings: BoxSettings,
    growth: float,
    window: np.ndarray,
) -> dict[int, np.ndarray]:
    """The polygons that the moved cells cut from `window`, four corners with the same z, by the cells' rows.

    Let M be the diagonal metric 1 / distortion. The Laguerre cell of the point x_i holds the q for which
    (x_i - q) M (x_i - q) / 2 - psi_i is least. With a = x_j - x_i, each other point thus bounds it by

        a M (q - x_i) <= a M a / 2 + psi_i - psi_j.

    At a `growth` between 0 and 1, the cell has shrunk towards its point: q is at y = x_i + (1 - growth M) (q - x_i).
    """
    metric = 1 / settings.space.distortion
    shrink = 1 - growth / settings.space.distortion
    corners = window[:, :2]
    height = window[0, 2]
    _, neighbours = cKDTree(centroid).query(centroid, min(CANDIDATES, len(centroid)))
    polygons = {}
    for cell, others in enumerate(neighbours.reshape(len(centroid), -1)):
        apart = position[others] - position[cell]
        normals = apart * metric / shrink
        offsets = 0.5 * (apart**2 @ metric) + psi[cell] - psi[others] + normals @ position[cell]
        polygon = _clipped(corners, normals[:, :2], offsets - normals[:, 2] * height)
        if len(polygon) >= 3:
            polygons[cell] = polygon
    return polygons


def _read_view(result: Path, at: float | None, width: float | None) -> _View:
    with open_stored(result, "reconstruction") as file:
        box = file.attrs["box"]
        # The FFT library that made the result need not be installed where it is drawn.
        stored_settings = json.loads(file.attrs["settings"]) | {"fft": DEFAULT_BACKEND}
        settings = BoxSettings.from_flat(**stored_settings)
        spacing = (box.prod() / len(file["particles/psi"])) ** (1 / 3)

        depth = box[2]
        height = depth / 2 if at is None else at
        plane = None
        if "mesh/delta" in file:  # the view then moves to the nearest of its planes
            delta = file["mesh/delta"]
            layers = delta.shape[2]
            layer = round(height / depth * layers) % layers
            plane = delta[:, :, layer]
            height = layer * depth / layers

        if width is None:
            width = WIDTH_IN_SPACINGS * spacing
        centre = np.append(box[:2] / 2, height)
        half_sides = np.append(np.minimum(width, box[:2]) / 2, 0)
        cells = _nearby_cells(file["particles"], box, centre, half_sides + MARGIN_IN_SPACINGS * spacing)
    return _View(settings, box, centre + half_sides * CORNERS, cells, plane)


def _polygons(view: _View, growth: float) -> dict[int, np.ndarray]:
    cells = view.cells
    return cross_sections(cells.position, cells.centroid, cells.psi, view.settings, growth, view.window)


def _draw_cells(axes: Any, polygons: dict[int, np.ndarray], colours: np.ndarray, title: str) -> None:
    axes.add_collection(PolyCollection(list(polygons.values()), facecolors=colours[list(polygons)], **OUTLINE))
    axes.set(title=title)


def plot_cells(result: Path, path: Path, at: float | None = None, width: float | None = None) -> None:
    """The plane z = `at` of a stored result, over a square of this `width` in the middle of the box, in Mpc/h."""
    view = _read_view(result, at, width)
    settings = view.settings
    palette = colormaps["tab20"]
    colours = palette(np.random.default_rng(0).integers(palette.N, size=len(view.cells.psi)))
    has_earlier_epoch = settings.mesh.redshift_out > settings.epoch.redshift
    count = 2
    if has_earlier_epoch:
        count += 1
    if view.plane is not None:
        count += 1

    with panels(path, 1, count, (3.7 * count, 3.9)) as all_axes:
        points_axes, cells_axes, *further_axes = all_axes
        polygons = _polygons(view, growth=0.0)
        shown = list(polygons)
        x, y, _ = view.cells.position[shown].T
        points_axes.scatter(x, y, s=9, c=colours[shown], **OUTLINE)
        points_axes.set(title=f"points at z = {settings.epoch.redshift:g}", ylabel="Mpc/h")
        _draw_cells(cells_axes, polygons, colours, "their Laguerre cells")
        if has_earlier_epoch:
            moved = _polygons(view, settings.growth)
            _draw_cells(further_axes.pop(0), moved, colours, f"cells at z = {settings.mesh.redshift_out:g}")
        if view.plane is not None:
            show_plane(further_axes.pop(0), view.plane, view.box[:2], "density contrast")

        left, bottom, _ = view.window.min(axis=0)
        right, top, _ = view.window.max(axis=0)
        for axes in all_axes:
            axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="Mpc/h")
